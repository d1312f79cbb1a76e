"""Runs a scenario's background load on a real GPU, in place of another program.

It runs in our worker process. The kernels of another process would take turns with ours on the
whole GPU, and not hold some of its SMs.
"""

import math
from collections import deque
from collections.abc import Sequence
from time import perf_counter

from megastation.devices.cuda.driver import Driver
from megastation.devices.cuda.held_sms import held_at, next_change
from megastation.devices.cuda.module import Module
from megastation.devices.cuda.pinned import Flags
from megastation.devices.sim.conditions import Background
from megastation.kernels.cuda import background
from megastation.kernels.cuda.steps import Address, Result, Source
from megastation.scheduler.messages import Priority

QUEUED_PRODUCTS = 4  # enough to last until the worker's next poll
HOLDER, HEARTBEAT = range(2)
FILLING = 0x3C  # four of these bytes are a float near 0.01


class SmHolder:
    """Holds SMs with a spinning kernel, which watches two words of pinned memory, its lease.

    It ends when the `HOLDER` word changes, or when the `HEARTBEAT` word has long stood still.
    """

    def __init__(self, driver: Driver) -> None:
        self._driver, self._stream = driver, driver.stream(driver.priorities()[Priority.URGENT])
        self._module = Module(driver, background.hold_module(), [background.hold_launch(1, 0)])
        memory, _, self._lease_address = driver.pinned(8)
        self._lease, self.sms = memory.cast("i"), 0
        self.set(1)  # a kernel loads on first use
        self.set(0)

    def set(self, sms: int) -> None:
        """Hold this many SMs from now on. Every call is also a heartbeat."""
        self._lease[HEARTBEAT] = (self._lease[HEARTBEAT] + 1) % 2**31
        if sms == self.sms:
            return
        self._lease[HOLDER] += 1
        self._driver.cuStreamSynchronize(self._stream)
        self.sms = sms
        if sms:
            launch = background.hold_launch(sms, self._lease[HOLDER])
            self._module.bind(launch, lambda _: self._lease_address)(self._stream)


class Products:
    """One load's matrix products. Only a few are queued at a time, so that they can be stopped."""

    def __init__(self, driver: Driver, load: Background) -> None:
        self.load, self.left = load, 0
        self._stream = driver.stream(driver.priorities()[Priority.NORMAL])
        self._flags, self._queued = Flags(driver, QUEUED_PRODUCTS), deque[int]()
        rows, columns, inner = load.product
        sizes: dict[Address, int] = {
            Source(0): rows * inner,
            Source(1): inner * columns,
            Result(): rows * columns,
        }
        addresses: dict[Address, int] = {}
        for matrix, size in sizes.items():
            addresses[matrix] = driver.allocate(4 * size, "the background's matrices")
            driver.cuMemsetD8Async(addresses[matrix], FILLING, 4 * size, self._stream)
        launch = background.multiply_launch(*load.product)
        module = Module(driver, background.multiply_module(), [launch])
        self._multiply = module.bind(launch, addresses.__getitem__)
        self._multiply(self._stream)  # a kernel loads on first use
        driver.cuStreamSynchronize(self._stream)

    def poll(self, time: float) -> None:
        flags, queued = self._flags, self._queued
        if time >= self.load.end:
            self.left = 0
        while queued and flags.words[queued[0]]:
            flags.free.append(queued.popleft())
        while self.left and flags.free and time >= self.load.start:
            self.left -= 1
            self._multiply(self._stream)
            queued.append(flags.raise_behind(self._stream))


class BackgroundLoad:
    """All the background of one GPU. Nothing runs until the first `poll` after `begin`."""

    def __init__(self, driver: Driver, loads: Sequence[Background]) -> None:
        for load in loads:
            if (held := held_at(loads, load.start)) >= driver.sms:
                raise ValueError(
                    f"the background holds {held} SMs of device {load.device} at "
                    f"{load.from_ms:g} ms; it must leave at least one of its {driver.sms}"
                )
        self._loads, self._epoch = loads, math.inf
        self._hold = SmHolder(driver) if any(load.sms for load in loads) else None
        self._products = [Products(driver, load) for load in loads if load.kernels]
        self.is_busy = False  # whether `poll` has more to do than give the heartbeat

    def begin(self, epoch: float) -> None:
        self._epoch = epoch
        for products in self._products:
            products.left = products.load.kernels

    def poll(self) -> None:
        if self._epoch == math.inf:
            return
        time = perf_counter() - self._epoch
        if self._hold:
            self._hold.set(held_at(self._loads, time))
        for products in self._products:
            products.poll(time)
        has_products = any(products.left for products in self._products)
        self.is_busy = has_products or next_change(self._loads, time) < math.inf

    def release_sms(self) -> None:
        """Hold no SMs until the next `poll`. Some driver calls wait for every kernel to end."""
        if self._hold:
            self._hold.set(0)
