"""Finding GPUs and watching their health through NVML, which does not initialise CUDA."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from itertools import takewhile
from time import time
from typing import Any

PACKAGES = {
    "pynvml": "nvidia-ml-py",
    "cuda.bindings": "cuda-bindings",
    "cuda.pathfinder": "cuda-pathfinder",
}
INSTALL = 'run pip install ".[cuda12]" in the checkout (or ".[cuda13]" for CUDA 13)'
NO_DRIVER = "no NVIDIA driver was found; install one (with Docker, add --gpus all) or use the CPU"
OLDEST_CAPABILITY = (7, 0)
OLDEST_CUDA = 12000
LANE_BYTES_PER_SECOND = {1: 0.25e9, 2: 0.5e9, 3: 0.985e9, 4: 1.969e9, 5: 3.938e9, 6: 7.563e9}
HEALTHY = "ok"
ATTACHED = "/proc/driver/nvidia/gpus"  # the driver keeps a folder there for each


class CudaUnavailable(ValueError):
    """There is no GPU to run on. The message is one sentence, with the remedy."""


@dataclass(frozen=True)
class Gpu:
    """A GPU as NVML describes it. What NVML does not say is None."""

    index: int  # among the visible GPUs, which are in PCI order unless they were listed
    uuid: str
    name: str
    compute_capability: str
    memory_bytes: int | None
    free_bytes: int | None
    driver_version: str
    cuda_version: str  # the newest that the driver supports
    pcie_bytes_per_second: float | None  # each way, at the link's best
    health: str  # `HEALTHY`, or why the GPU cannot be used
    load: float | None  # the share of recent time in which anybody's kernel ran
    # The same, by process id.
    load_by_process: dict[int, float] = field(default_factory=dict, compare=False)
    is_lost: bool = False  # NVML says so outright; other failures may pass


def discover() -> list[Gpu]:
    """The GPUs that CUDA_VISIBLE_DEVICES allows, of which at least one is healthy."""
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    with nvml_started() as nvml:
        found = survey(nvml, None if listed is None else [*map(str.strip, listed.split(","))], {})
    # As in CUDA, the list ends at its first entry that names no GPU.
    gpus = [replace(gpu, index=n) for n, gpu in enumerate(filter(None, takewhile(bool, found)))]
    if not gpus:
        raise CudaUnavailable(
            "the NVIDIA driver sees no GPU; check nvidia-smi, or use the CPU"
            if listed is None
            else f"CUDA_VISIBLE_DEVICES={listed!r} leaves no GPU; unset it, or use the CPU"
        )
    if all(gpu.health != HEALTHY for gpu in gpus):
        raise unusable(gpus[0])
    return gpus


def unusable(gpu: Gpu) -> CudaUnavailable:
    return CudaUnavailable(
        f"GPU {gpu.index} ({gpu.name}) cannot be used ({gpu.health}); choose another, or the CPU"
    )


def is_installed(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except ModuleNotFoundError:
        return False


def attached() -> list[str]:
    """The bus addresses of the GPUs, which are far quicker to read than NVML is to start."""
    with suppress(OSError):
        return sorted(os.listdir(ATTACHED))
    return []


def survey(nvml: Any, names: Sequence[str] | None, uuids: dict[int, str]) -> Sequence[Gpu | None]:
    """Describe every GPU, or those with these numbers or UUIDs.

    A GPU that has failed does not give its UUID, so `uuids` remembers each by its index for as long
    as NVML runs.
    """
    gpus = [_describe(nvml, index, uuids) for index in range(nvml.nvmlDeviceGetCount())]
    return gpus if names is None else [_named(nvml, gpus, name) for name in dict.fromkeys(names)]


@contextmanager
def nvml_started() -> Iterator[Any]:
    if sys.platform != "linux":
        raise CudaUnavailable("cuda devices need Linux; use the CPU")
    try:
        ctypes.CDLL("libnvidia-ml.so.1")
    except OSError:
        raise CudaUnavailable(NO_DRIVER) from None
    if missing := [package for module, package in PACKAGES.items() if not is_installed(module)]:
        raise CudaUnavailable(f"cuda devices need {' and '.join(missing)}; {INSTALL}")
    import pynvml

    try:
        pynvml.nvmlInit()
        try:
            yield pynvml
        finally:
            pynvml.nvmlShutdown()
    except pynvml.NVMLError as error:
        if error.value == pynvml.NVML_ERROR_DRIVER_NOT_LOADED:
            raise CudaUnavailable(NO_DRIVER) from None
        raise CudaUnavailable(
            f"the NVIDIA driver does not answer ({error}); check nvidia-smi, or use the CPU"
        ) from None


def _describe(nvml: Any, index: int, uuids: dict[int, str]) -> Gpu:
    cuda = nvml.nvmlSystemGetCudaDriverVersion()
    versions = nvml.nvmlSystemGetDriverVersion(), f"{cuda // 1000}.{cuda % 1000 // 10}"
    fatal = nvml.NVML_ERROR_GPU_IS_LOST, nvml.NVML_ERROR_RESET_REQUIRED
    try:
        handle = nvml.nvmlDeviceGetHandleByIndex(index)
        uuid, name = nvml.nvmlDeviceGetUUID(handle), nvml.nvmlDeviceGetName(handle)
        capability = nvml.nvmlDeviceGetCudaComputeCapability(handle)
    except nvml.NVMLError as error:  # one lost GPU must not hide the others
        unknown = Gpu(index, "", "unknown", "", None, None, *versions, None, str(error), None)
        return replace(unknown, uuid=uuids.get(index, ""), is_lost=error.value in fatal)
    uuids[index], faults, losses = uuid, [], []
    if tuple(capability) < OLDEST_CAPABILITY:
        faults.append("its compute capability is below 7.0")
    if cuda < OLDEST_CUDA:
        faults.append(f"its driver stops at CUDA {versions[1]}, and 12.0 is needed")

    def ask(query: Callable[..., Any], *arguments: int) -> Any:
        try:
            return query(handle, *arguments)
        except nvml.NVMLError as error:
            if error.value in fatal:
                losses.append(str(error))
            return None

    memory, rates = ask(nvml.nvmlDeviceGetMemoryInfo), ask(nvml.nvmlDeviceGetUtilizationRates)
    lane = LANE_BYTES_PER_SECOND.get(ask(nvml.nvmlDeviceGetMaxPcieLinkGeneration))
    lanes = ask(nvml.nvmlDeviceGetMaxPcieLinkWidth)
    samples = ask(nvml.nvmlDeviceGetProcessUtilization, int((time() - 1) * 1e6)) or ()
    running = ask(nvml.nvmlDeviceGetComputeRunningProcesses) or ()
    loads = {process.pid: 0.0 for process in running}
    loads.update({sample.pid: sample.smUtil / 100 for sample in samples if sample.pid})
    return Gpu(
        index,
        uuid,
        name,
        "{}.{}".format(*capability),
        memory.total if memory else None,
        memory.free if memory else None,
        *versions,
        lane * lanes if lane and lanes else None,
        [*losses, *faults, HEALTHY][0],
        rates.gpu / 100 if rates else None,
        loads,
        bool(losses),
    )


def _named(nvml: Any, gpus: list[Gpu], name: str) -> Gpu | None:
    if name.isdecimal():
        found = gpus[int(name) :][:1]
    elif name.startswith("MIG-"):
        found = _instances(nvml, gpus, name)
    else:
        found = [gpu for gpu in gpus if name.startswith("GPU-") and gpu.uuid.startswith(name)]
    return found[0] if len(found) == 1 else None


def _instances(nvml: Any, gpus: list[Gpu], uuid: str) -> list[Gpu]:
    """The MIG instance with this UUID, as a list of one or none.

    It has its parent's health and link, and its own memory. NVML does not give its load.
    """
    try:
        handle = nvml.nvmlDeviceGetHandleByUUID(uuid)
        parent = nvml.nvmlDeviceGetUUID(nvml.nvmlDeviceGetDeviceHandleFromMigDeviceHandle(handle))
        name, memory = nvml.nvmlDeviceGetName(handle), nvml.nvmlDeviceGetMemoryInfo(handle)
    except nvml.NVMLError:
        return []
    sizes = {"memory_bytes": memory.total, "free_bytes": memory.free}
    own = {"uuid": uuid, "name": name, "load": None, "load_by_process": {}} | sizes
    return [replace(gpu, **own) for gpu in gpus if gpu.uuid == parent]
