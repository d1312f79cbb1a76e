"""`megastation devices`, `selftest` and `calibrate`: for the first day on new hardware."""

import json as json_module
import platform
import sys
from dataclasses import asdict, replace
from importlib.metadata import distributions
from pathlib import Path
from typing import Annotated, Any

import typer

from megastation.api.files_read import files_read
from megastation.cli import options
from megastation.cli.console import note, print_json, say
from megastation.devices.base import PoolSpec
from megastation.devices.cpu import CpuSpec
from megastation.devices.cuda import CudaSpec, CudaUnavailable, discover
from megastation.devices.host import memory_bytes, processor_name, usable_cores
from megastation.devices.pools import SimSpec, parse_devices
from megastation.devices.sim.profile import built_in_profiles
from megastation.report.report import FORMAT
from megastation.settings.run import Settings
from megastation.traffic.atomic_files import write_text
from megastation.traffic.outputs import Outputs
from megastation.version import __version__

_PACKAGES = (
    "numpy",
    "numba",
    "llvmlite",
    "cuda-bindings",
    "cupy",
    "nvmath",
    "nvidia-c",
    "nvidia-ml",
)


def _survey() -> dict[str, Any]:
    try:
        gpus, reason = [asdict(gpu) for gpu in discover()], None
    except CudaUnavailable as error:
        gpus, reason = [], str(error)
    installed = {str(d.name).lower().replace("_", "-"): d.version for d in distributions()}
    return {
        "format": FORMAT,
        "version": __version__,
        "system": f"Python {platform.python_version()} on {platform.platform()}",
        "packages": {n: v for n, v in sorted(installed.items()) if n.startswith(_PACKAGES)},
        "cpu": {"name": processor_name(), "cores": usable_cores(), "memory_bytes": memory_bytes()},
        "gpus": gpus,
        "cuda_unavailable": reason,
        "auto": "cuda" if gpus else "cpu",
        "sim_profiles": list(built_in_profiles()),
    }


def _print_survey(found: dict[str, Any]) -> None:
    cpu = found["cpu"]
    print(f"cpu     {cpu['name']}, {cpu['cores']} cores, {cpu['memory_bytes'] / 1e9:.0f} GB")
    for gpu in found["gpus"]:
        memory = f", {gpu['memory_bytes'] / 1e9:.0f} GB" if gpu["memory_bytes"] else ""
        driver = f"driver {gpu['driver_version']} (CUDA {gpu['cuda_version']})"
        print(
            f"cuda:{gpu['index']:<3}{gpu['name']}, compute capability {gpu['compute_capability']}"
            f"{memory}, {driver}: {gpu['health']}"
        )
    if found["cuda_unavailable"]:
        print(f"cuda    {found['cuda_unavailable']}")
    print(f"sim     models of {', '.join(found['sim_profiles'])}")
    print(f"auto    uses {found['auto']}")


def devices(json: options.Json = False) -> None:
    """List the devices that were found, or why none was and what to install."""
    (print_json if json else _print_survey)(_survey())


def _real_pool(devices: str, threads: int | None) -> PoolSpec:
    Settings(threads=threads)
    spec = parse_devices(devices, threads, note)
    if isinstance(spec, SimSpec):
        raise ValueError(f"devices is {devices!r}, a model; name real devices, such as cpu or cuda")
    return spec


def selftest(
    devices: options.RealDevices = "auto",
    threads: options.Threads = None,
    quick: Annotated[bool, options.switch(options.POOL, "--quick", "One small cell only.")] = False,
    json: options.Json = False,
) -> None:
    """Check each kernel against the reference, then whole frames. Paste the output in a bug."""
    from megastation.tools.selftest import self_test

    spec, found, checks = _real_pool(devices, threads), _survey(), []
    if not json:
        packages = ", ".join(f"{name} {version}" for name, version in found["packages"].items())
        print(f"megastation {found['version']}, {found['system']}\n{packages}")
        _print_survey(found)
    for check in self_test(spec, devices, threads, quick):
        checks.append(check)
        line = f"{'ok  ' if check.passed else 'FAIL'}  {check.name}: {check.detail}"
        print(line, file=sys.stderr if json else sys.stdout, flush=True)
    failed = sum(not check.passed for check in checks)
    if json:
        print_json(found | {"passed": not failed, "checks": [c._asdict() for c in checks]})
    else:
        print(f"{len(checks) - failed} of {len(checks)} checks passed on {devices}.")
    if failed:
        raise typer.Exit(options.CHECK_FAILED)


def calibrate(
    devices: options.RealDevices = "auto",
    threads: options.Threads = None,
    mimo: Annotated[
        str | None,
        options.flag(options.TRAFFIC, "SIZES", "The cells to time.", "32x8,64x16,128x64,256x64"),
    ] = None,
    set: options.Set = None,
    out: Annotated[Path, options.flag(options.OUTPUT, "FILE.json", "The profile.")] = Path(
        "profile.json"
    ),
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Measure the pool's first device, and write a profile for --devices sim:FILE.json."""
    from megastation.tools import calibration

    whole = _real_pool(devices, threads)
    if out.suffix.lower() != ".json":
        raise ValueError(f"out is {out}; it must name a .json file")
    sizes, overrides = mimo.split(",") if mimo else calibration.SIZES, options.overrides(set)
    inputs = [path for size in sizes for path in files_read(Settings(size, set=overrides))]
    outputs, measurements = Outputs(overwrite, inputs), []
    outputs.claim_file("out", out)
    with outputs:
        for size in sizes:
            say(f"Measuring {size}")
            measurements.append(calibration.measure(_first_of(whole), size, overrides))
        profile, error = calibration.fit(whole, measurements)
        write_text(outputs.path(out), json_module.dumps(profile.to_json(), indent=2) + "\n")
    pool = f"sim:{out}" + (f"x{whole.count}" if whole.count > 1 else "")
    if json:
        summary = {"out": str(out), "pool": pool, "sizes": list(sizes), "fit_error": error}
        print_json({"format": FORMAT, **summary, "profile": profile.to_json()})
    else:
        print(f"Wrote a profile of {profile.name}, which fits its kernels' times to {error:.0%}.")
        print(f"Use it with --devices {pool}")


def _first_of(spec: PoolSpec) -> PoolSpec:
    if isinstance(spec, CpuSpec):
        return replace(spec, count=1)
    assert isinstance(spec, CudaSpec)
    return CudaSpec(spec.gpus[:1], threads=1)
