"""The checks that a self-test runs in a worker, one for each thing that we assume of CUDA."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

from megastation.devices.cuda.driver import (
    EVENT_TIMED,
    EVENT_UNTIMED,
    IN_GRAPH,
    CudaError,
    Driver,
    Handle,
)
from megastation.devices.cuda.fft import Transforms
from megastation.devices.cuda.frames import loaded_bytes
from megastation.devices.cuda.instructions import Instructions
from megastation.devices.cuda.kernel_sets import GpuKernels
from megastation.devices.cuda.module import Module, known_capability
from megastation.devices.cuda.pinned import Flags
from megastation.devices.cuda.records import Lane
from megastation.devices.cuda.slots import GpuSlot
from megastation.kernels.cell import Cell
from megastation.kernels.cuda.module import Module as Code
from megastation.kernels.interface import Bytes
from megastation.kernels.reference.packing import pack
from megastation.scheduler.occupancy import ctas_per_sm
from megastation.traffic.frames import Frame
from megastation.workloads.cell import CellWorkload

Verdict = tuple[bool, str]
PATIENCE = 10.0  # seconds for a flag to rise
FFT_ERROR = 1e-5  # relative; float32 gives about 2e-7
TIMED_CALLS = 20
STORE_BYTES = (64, 2**16, 2**22)  # of one small record, a batch of them and a downlink symbol
FLAG_ROUNDS = 20


class Bench:
    """What the checks run on: a cell's kernels, one slot and one stream."""

    def __init__(self, driver: Driver, cell: Cell, kernels: str) -> None:
        self.driver, self.cell, self.transforms = driver, cell, Transforms(driver)
        workload = CellWorkload(cell, lambda c, parts, _: GpuKernels(kernels, {}, c, parts, True))
        self.instructions = Instructions(driver, self.transforms, workload)
        self.transforms.plan(cell.fft_size, cell.antennas)
        self.slot = driver.allocate(self.instructions.layout.slot_bytes, "one slot's operands")
        work_area = driver.allocate(self.transforms.work_bytes, "cuFFT's work areas")
        self.lane, self.flags = Lane(int(driver.stream()), work_area), Flags(driver, 16)

    def get(self, address: int, size: int) -> Bytes:
        data = np.empty(size, np.uint8)
        self.driver.cuCtxSynchronize()
        self.driver.cuMemcpyDtoH(data.ctypes.data, address, size)
        return data

    def rises(self, flag: int) -> bool:
        """Wait for a flag, with no driver call, as a run does. Return whether it rose in time."""
        limit = time.perf_counter() + PATIENCE
        while not self.flags.words[flag] and time.perf_counter() < limit:
            pass
        return bool(self.flags.words[flag])


def sm_count(driver: Driver) -> int:
    return driver.sms


def compile_only(driver: Driver, code: Code) -> None:
    Module(driver, code, ())


def run_instructions(
    driver: Driver, cell: Cell, frame: Frame, kernels: str
) -> dict[tuple[str, int, int], Bytes]:
    bench = Bench(driver, cell, kernels)
    instructions, layout, slot = bench.instructions, bench.instructions.layout, bench.slot
    # NaNs, so that a kernel which counts on clean memory shows itself.
    driver.cuMemsetD8Async(slot, 0xFF, layout.slot_bytes, bench.lane.stream)
    driver.cuCtxSynchronize()
    for index, load in layout.loads.items():
        loaded = loaded_bytes(frame, load)
        if index in layout.format_offsets and (unpacker := layout.kernels.unpacker):
            packed = pack(loaded.view(np.int16).reshape(-1, 2), cell.iq_bits)
            loaded = unpacker.received(packed, cell.iq_bits)
        driver.put(slot + layout.offsets[index], loaded.tobytes())
    results, on_gpu = {}, GpuSlot(driver, instructions, slot)
    for index in instructions.computed:
        name = layout.program.name(index)
        try:
            on_gpu.run((index,), bench.lane)
            results[name] = bench.get(slot + layout.offsets[index], layout.sizes[index])
        except CudaError as error:
            raise ValueError(f"{name[0]} of symbol {name[1]} failed: {error}") from error
    return results


def occupancy(bench: Bench) -> Verdict:
    """Check our count of each kernel's CTAs per SM against the driver's."""
    module, capability = bench.instructions.module, known_capability(bench.driver)
    assert module is not None
    ask, answers = bench.driver.cuOccupancyMaxActiveBlocksPerMultiprocessor, {}
    for launch in bench.instructions.launches:
        claim = module.grid(launch)
        ours = ctas_per_sm(capability, claim.threads, claim.registers, claim.shared_bytes)
        theirs = ask(module.functions[launch.name], claim.threads, launch.dynamic_shared_bytes)
        answers[launch.name, ours, theirs] = ours == theirs
    listed = ", ".join(f"{name} {ours}/{theirs}" for name, ours, theirs in answers)
    return all(answers.values()), f"CTAs per SM, ours/the driver's: {listed}"


def cufft(bench: Bench) -> Verdict:
    shape = bench.cell.antennas, bench.cell.fft_size
    rows = np.random.default_rng(0).normal(size=(*shape, 2)).astype(np.float32).view(np.complex64)
    rows, errors = rows[..., 0], []
    data = bench.driver.allocate(rows.nbytes, "the rows to transform")
    driver, stream, other = bench.driver, bench.lane.stream, bench.driver.stream()
    rights = np.fft.fft(rows), np.fft.ifft(rows, norm="forward")
    for in_graph, inverse in product((False, True), repeat=2):
        driver.put(data, rows.tobytes())
        transform = partial(bench.transforms.run, shape[1], shape[0], inverse, data, bench.lane)
        if in_graph:  # as in a run, on another stream than the one that captured it
            driver.cuGraphLaunch(driver.capture(stream, transform), other)
        else:
            transform()
        found, right = bench.get(data, rows.nbytes).view(np.complex64), rights[inverse].ravel()
        errors.append(float(np.linalg.norm(found - right) / np.linalg.norm(right)))
    detail = "relative error from NumPy: {:.1e} forward, {:.1e} inverse; in graphs {:.1e}, {:.1e}"
    detail = detail.format(*errors)
    return all(error < FFT_ERROR for error in errors), detail


def flags(bench: Bench) -> Verdict:
    """Check that a flag rises only after the Store before it, both in a graph and after one."""
    driver, stream, own, count = bench.driver, bench.lane.stream, bench.flags, 0
    (memory, host, _), flag = driver.pinned(max(STORE_BYTES)), own.free.pop()
    data = driver.allocate(max(STORE_BYTES), "the bytes to copy")

    def store(size: int, is_whole: bool) -> None:
        driver.cuMemcpyDtoHAsync(host, data, size, stream)
        if is_whole:
            own.raise_in_graph(stream, flag)

    for size, is_whole in product(STORE_BYTES, {False, own.in_graphs}):
        graph = driver.capture(stream, partial(store, size, is_whole))
        arrived, way = np.frombuffer(memory, np.uint8, size), "in" if is_whole else "after"
        for value in range(1, 1 + FLAG_ROUNDS):
            own.words[flag], count = 0, count + 1
            driver.cuMemsetD8Async(data, value, size, stream)
            driver.cuGraphLaunch(graph, stream)
            raised = flag if is_whole else own.raise_behind(stream)
            own.free += {raised} - {flag}
            if not bench.rises(raised):
                return False, f"a flag {way} a graph did not rise in {PATIENCE:.0f} s"
            if arrived[-1] != value or (arrived != value).any():
                return False, f"a flag {way} a graph rose before {size} bytes had arrived"
    ways = "in and after graphs" if own.in_graphs else "after graphs, which cannot hold them here"
    return True, f"each of {count} flags rose after the Store ahead of it, {ways}"


def graph_events(bench: Bench) -> Verdict:
    """Check that a wait is held back by an event, whether or not either is in a graph."""
    driver, size = bench.driver, 2**24
    writer, reader, event = driver.stream(), driver.stream(), driver.cuEventCreate(EVENT_UNTIMED)
    (memory, host, _), data = driver.pinned(size + 1), driver.allocate(size, "the bytes to copy")

    def write(flags: int) -> None:
        driver.cuMemcpyHtoDAsync(data, host, size, writer)
        driver.cuEventRecordWithFlags(event, writer, flags)

    def read(flags: int) -> None:
        driver.cuStreamWaitEvent(reader, event, flags)
        driver.cuMemcpyDtoHAsync(host + size, data + size - 1, 1, reader)

    def ways(stream: Handle, enqueue: Callable[[int], None]) -> dict[str, Callable[[], None]]:
        graph = driver.capture(stream, partial(enqueue, IN_GRAPH))
        return {
            "graph": partial(driver.cuGraphLaunch, graph, stream),
            "stream": partial(enqueue, 0),
        }

    writes, reads = ways(writer, write), ways(reader, read)
    for value, (_, first, second) in enumerate(product(range(4), writes, reads), 1):
        memory[size - 1] = value
        writes[first]()
        reads[second]()
        flag = bench.flags.raise_behind(reader)
        bench.flags.free.append(flag)
        if not bench.rises(flag):
            return False, f"a {second}'s flag did not rise in {PATIENCE:.0f} s"
        if memory[size] != value:
            return False, f"a {second} did not wait for another {first}'s event"
    return True, "in each of 16 launches a graph or stream waited for another's event"


def priorities(bench: Bench) -> Verdict:
    driver, asked = bench.driver, bench.driver.priorities()
    given = tuple(driver.cuStreamGetPriority(driver.stream(priority)) for priority in asked)
    detail = "urgent {}, normal {}, background {}".format(*given)
    return given == asked and given[0] <= given[1] < given[2], detail


def launch_cost(bench: Bench) -> Verdict:
    """Measure the host's time for a launch. It fails only if a launch or its timing does."""
    driver, lane, instructions = bench.driver, bench.lane, bench.instructions
    driver.cuMemsetD8Async(bench.slot, 0, instructions.layout.slot_bytes, lane.stream)
    kernel = instructions.bind((instructions.computed[0],), bench.slot)[0].run
    kernel(lane)
    graph = driver.capture(lane.stream, lambda: kernel(lane))
    start, end = (driver.cuEventCreate(EVENT_TIMED) for _ in range(2))

    def cost(call: Callable[[], None]) -> float:
        seconds = []
        for _ in range(TIMED_CALLS):
            before = time.perf_counter()
            call()
            seconds.append(time.perf_counter() - before)
        return 1e6 * statistics.median(seconds)

    driver.cuEventRecord(start, lane.stream)
    costs = cost(lambda: kernel(lane)), cost(lambda: driver.cuGraphLaunch(graph, lane.stream))
    driver.cuEventRecord(end, lane.stream)
    driver.cuEventSynchronize(end)
    detail = "host time: {:.1f} us for a kernel, {:.1f} us for a graph".format(*costs)
    return driver.cuEventElapsedTime(start, end) > 0, detail


CHECKS = {
    "occupancy": occupancy,
    "cuFFT": cufft,
    "commit flags": flags,
    "events in graphs": graph_events,
    "stream priorities": priorities,
    "launch cost": launch_cost,
}


def check_all(driver: Driver, cell: Cell) -> list[tuple[str, bool, str]]:
    bench, found = Bench(driver, cell, "tuned"), []
    for name, check in CHECKS.items():
        try:
            found.append((name, *check(bench)))
        except (CudaError, ValueError) as error:
            found.append((name, False, str(error)))
    return found
