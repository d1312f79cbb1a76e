"""The self-test: each kernel against the reference, and then whole frames through the scheduler."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from megastation.api.run import run
from megastation.devices.base import PoolSpec
from megastation.devices.cuda import Check, CudaSpec, check_gpu, run_instructions
from megastation.devices.cuda.checks import compile_ahead, modules_of
from megastation.devices.cuda.discovery import Gpu
from megastation.devices.host import HostSpec
from megastation.kernels.cell import Cell
from megastation.kernels.cuda.kernel_set import CudaKernels
from megastation.kernels.cuda.module import Module
from megastation.kernels.interface import Bytes, Operands, downlink_record, uplink_record
from megastation.kernels.reference import ReferenceKernels
from megastation.kernels.reference.frame import process_frame
from megastation.scheduler.policies import BUILT_IN
from megastation.traffic.cells import load_cell
from megastation.traffic.frames import Frame
from megastation.traffic.generator import Generator
from megastation.traffic.standards import load_any_cell
from megastation.workloads.cell import zf_parts

Results = Mapping[tuple[str, int, int], Bytes]  # by opcode, symbol and part
NamedCell = tuple[str, dict[str, object]]

_SMALL: dict[str, object] = {"fft_size": 256, "ofdm_data_num": 192}
QUICK_CELLS: list[NamedCell] = [("16x4", _SMALL | {"symbol_num_perframe": 5})]
CELLS: list[NamedCell] = [
    *QUICK_CELLS,
    ("64x16", {}),
    ("70x17", {"frame_schedule": ["PUUUDD"], "client_ul_pilot_syms": 2, "cp_size": 32}),
    ("8x4", _SMALL | {"freq_orthogonal_pilot": False, "ul_mcs.modulation": "256QAM"}),
    ("256x128", {"symbol_num_perframe": 6}),
]
NR_CELLS: list[NamedCell] = [("nr:16x4", {"prbs": 51, "ptrs": {}}), ("nr:64x8", {})]
SNR_DB = 40
TOLERANCE = 1e-3  # of the root mean square; float32 kernels come a hundred times closer


def self_test(spec: PoolSpec, devices: str, threads: int | None, quick: bool) -> Iterator[Check]:
    """Yield each check's result. One that raises has failed, and the rest go on."""
    cells = QUICK_CELLS if quick else CELLS
    gpus = list(dict.fromkeys(spec.gpus)) if isinstance(spec, CudaSpec) else []
    for gpu in gpus:
        yield from _guarded(f"GPU {gpu.index}", _assumptions, gpu, quick)
    for size, overrides in cells:
        for gpu in gpus:
            yield from _guarded(f"GPU {gpu.index}: {size}", _gpu_kernels, gpu, size, overrides)
        if not gpus:
            yield from _guarded(size, _host_kernels, size, overrides)
    for index, (size, overrides) in enumerate(cells if quick else [*cells, *NR_CELLS]):
        for policy in BUILT_IN if index == 0 and not quick else ["auto"]:
            options = {"set": overrides, "devices": devices, "threads": threads, "policy": policy}
            yield from _guarded(f"{size}, policy {policy}", _frames, size, options)


def _guarded(name: str, checks: Callable[..., Iterator[Check]], *arguments: Any) -> Iterator[Check]:
    try:
        for check in checks(*arguments):
            yield check._replace(name=f"{name}: {check.name}")
    except Exception as error:
        yield Check(name, False, f"{type(error).__name__}: {error}")


def _on_host(kernels: Any, cell: Cell, frame: Frame) -> Results:
    return process_frame(kernels, cell, frame.iq, frame.downlink_payload, zf_parts(cell)).operands


def modules(quick: bool) -> list[Module]:
    """All the CUDA modules that the self-test compiles."""
    named = QUICK_CELLS if quick else [*CELLS, *NR_CELLS]
    cells = [load_any_cell(size, overrides, "both").cell for size, overrides in named]
    return [*modules_of(cells), *modules_of(cells[: len(CELLS)], keep_symbols=True)]


def _assumptions(gpu: Gpu, quick: bool) -> Iterator[Check]:
    if not quick:
        with suppress(Exception):  # the check that needs a module says what is wrong with it
            compile_ahead(gpu, modules(quick))
    yield from check_gpu(gpu, load_cell(*CELLS[0 if quick else 1], "both").cell)


def _case(size: str, overrides: dict[str, object]) -> tuple[Cell, Frame]:
    cell = load_cell(size, overrides, "both").cell
    return cell, Generator(cell, SNR_DB).frame(0)


def _gpu_kernels(gpu: Gpu, size: str, overrides: dict[str, object]) -> Iterator[Check]:
    cell, frame = _case(size, overrides)
    kernels = CudaKernels(cell, zf_parts(cell), True)
    return _kernels(cell, frame, kernels, partial(run_instructions, gpu, cell))


def _host_kernels(size: str, overrides: dict[str, object]) -> Iterator[Check]:
    cell, frame = _case(size, overrides)
    kernels = HostSpec().kernels("tuned", {})(cell, zf_parts(cell), True)
    return _kernels(cell, frame, kernels, partial(_on_host, kernels, cell))


def _kernels(
    cell: Cell, frame: Frame, kernels: Operands, results: Callable[[Frame], Results]
) -> Iterator[Check]:
    reference = ReferenceKernels(cell, zf_parts(cell), keep_symbols=True)
    expected, found = _on_host(reference, cell, frame), results(frame)
    errors: dict[str, list[float]] = {}
    for key, memory in expected.items():
        if (wanted := _values(reference, cell, key, memory)) is not None:
            difference = _values(kernels, cell, key, found[key]) - wanted
            error = np.linalg.norm(difference) / np.linalg.norm(wanted)
            errors.setdefault(key[0], []).append(float(error))
    # What Encode and Precode write is seen through the kernel that reads it.
    names = {"Modul": "Encode and Modul", "iFFT": "Precode and iFFT"}
    for opcode, found_errors in errors.items():
        worst = float(np.max(found_errors))
        passed = worst <= (0 if opcode == "Decode" else TOLERANCE)
        yield Check(names.get(opcode, opcode), passed, f"differs from the reference by {worst:.1e}")


def _values(kernels: Operands, cell: Cell, key: tuple[str, int, int], memory: Bytes) -> Any:
    opcode, symbol, _ = key
    if opcode in ("Decode", "iFFT"):
        record = uplink_record(cell) if opcode == "Decode" else downlink_record(cell)
        fields = memory[: record.itemsize].view(record)[0]
        if opcode == "iFFT":
            return fields["samples"].astype(float)
        return np.append(fields["payload"], fields["decoded"]).astype(float)
    if opcode == "EqDemodul":
        return kernels.symbols(memory) if symbol in cell.uplink_data_symbols else None
    field = {"PilotFFT": "channel", "ZF": "matrix", "UpFFT": "grid", "Modul": "points"}.get(opcode)
    return kernels.read(*key, memory)[field] if field else None


def _frames(size: str, options: dict[str, Any]) -> Iterator[Check]:
    report = run(size, direction="both", snr=SNR_DB, frames=3, **options)
    passed = report.bit_errors == 0 and not report.frames.dropped and not report.pool_changes
    completed = f"{report.frames.completed} of {report.frames.offered} frames"
    lost = ", and a device was lost" * bool(report.pool_changes)
    yield Check(
        "whole frames",
        passed,
        f"{completed}, {report.bit_errors} of {report.bits} bits wrong{lost}",
    )
