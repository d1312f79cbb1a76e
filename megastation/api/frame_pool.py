"""The one pool of a `Baseband`, which serves all its directions."""

import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from megastation.devices.pools import parse_devices
from megastation.inputs.base import check_memory
from megastation.kernels.interface import Bytes
from megastation.runtime.choose_workload import workload_of
from megastation.runtime.session import Session
from megastation.settings.faults import Fault, FaultChecker
from megastation.settings.policy_loader import load_policy
from megastation.settings.run import Settings
from megastation.traffic.frames import Frame
from megastation.traffic.nr.slots import Slot
from megastation.traffic.standards import AnyCell
from megastation.workloads.cell import SAVED_OPERANDS, CellWorkload
from megastation.workloads.nr import NrWorkload


class CallKind(NamedTuple):
    """One kind of call to a `Baseband`. Each has its own workload, and counts as an RU."""

    cell: AnyCell  # one direction of it
    details: bool = False  # whether its operands are saved
    only_sounds: bool = False  # an NR cell's uplink, as far as the channel estimate

    @property
    def saved(self) -> tuple[str, ...]:
        return ("channel",) if self.only_sounds else tuple(SAVED_OPERANDS) * self.details


class FramePool:
    """Opens the pool at the first frame, and again for each new `CallKind`.

    So nothing is compiled that is not used.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        count = parse_devices(str(settings.devices), settings.threads).count
        self._fault_checker = FaultChecker(count, may_grow=False)
        self._faults: dict[int, Fault] = {}  # the last on each device, for when it opens again
        self._examples: dict[CallKind, Frame] = {}  # each use is an RU, in this order
        self._expected: dict[CallKind, Frame] = {}
        self._rus: dict[CallKind, int] = {}
        self._workloads: list[CellWorkload | NrWorkload] = []
        self._session: Session[Bytes] | None = None
        self._lock, self._is_closed = threading.RLock(), False
        self._process: int | None = None  # the one that has used it

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Give the caller sole use of the pool.

        All other methods but `close` must run inside it.
        """
        if self._process not in (None, os.getpid()):
            raise ValueError(
                "this Baseband was used before the process forked, and its workers stayed with "
                "the parent; make a Baseband in each process"
            )
        self._process = os.getpid()
        with self._lock:
            if self._is_closed:
                raise ValueError("this Baseband is closed")
            yield

    def expect(self, examples: Mapping[CallKind, Frame]) -> None:
        """Have these uses opened too when the pool next opens, and profiled on these frames."""
        self._expected |= examples

    def process(
        self, cell: AnyCell, details: bool, frame: Frame, only_sounds: bool = False
    ) -> tuple[CellWorkload | NrWorkload, Bytes]:
        """Run one frame. Return its workload and its output, which is valid until `turn` ends."""
        use = CallKind(cell, details, only_sounds)
        try:
            if (ru := self._rus.get(use)) is None:
                self._open(self._examples | self._expected | {use: self._expected.get(use, frame)})
                ru = self._rus[use]
            assert self._session is not None
            workload, scales = self._workloads[ru], None
            if isinstance(workload, NrWorkload) and isinstance(frame, Slot):
                scales = workload.scales_of(frame)
            self._session.submit(frame, ru, scales)
            return workload, self._session.collect()
        except BaseException:
            self._close_session()  # it may be half way through the frame
            raise

    def _open(self, examples: dict[CallKind, Frame]) -> None:
        self._close_session()
        settings = self._settings
        check_memory([use.cell for use in examples], [1] * len(examples))
        spec = parse_devices(str(settings.devices), settings.threads)
        self._workloads = [
            workload_of(use.cell, spec, settings, use.saved, use.only_sounds) for use in examples
        ]
        self._session = Session(
            spec,
            self._workloads,
            [lambda output: output] * len(examples),
            load_policy(settings.policy),
            fallback=settings.fallback is not None,
            runs_python=settings.runs_python,
        )
        self._session.warm_up(list(examples.values()))
        self._session.add_faults(self._faults.values())
        self._examples, self._rus = examples, {use: ru for ru, use in enumerate(examples)}

    def fault(self, fault: Fault) -> None:
        self._fault_checker.record(fault)
        self._faults[fault.device] = fault
        if self._session:
            self._session.add_faults([fault])

    def _close_session(self) -> None:
        session, self._session, self._examples, self._rus = self._session, None, {}, {}
        if session:
            session.close()

    def close(self) -> None:
        """Close the pool. A forked child does nothing, since the workers are its parent's."""
        if self._process in (None, os.getpid()):
            with self._lock:
                self._is_closed = True
                self._close_session()

    def abandon(self) -> None:
        """Close a pool that nothing refers to.

        The garbage collector may call this in a worker thread, which cannot wait for its own end.
        """
        if threading.current_thread() is threading.main_thread():
            self.close()
        else:
            threading.Thread(target=self.close, name="closing").start()
