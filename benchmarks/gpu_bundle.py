"""What `gpu_check.py` carries to a machine with no network. It needs only the standard library."""

import shutil
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
MOST_BYTES = 64 * 2**20  # with the checkout
# Too large to carry, and part of any machine that is set up for GPUs.
EXPECTED = ("numpy", "numba", "llvmlite", "cupy", "cuda-", "cuda_")
TEST_PACKAGES = ["hypothesis", "pytest", "pytest-xdist"]
CASES = Path("agora", "cases")


def requirements() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = [*project["dependencies"], *project["optional-dependencies"]["cuda13"], *TEST_PACKAGES]
    return [each for each in wanted if not each.startswith(EXPECTED)]


def prepare(folder: Path, python: str, shared: Path) -> str:
    """Pack every other package with all that it needs, and Agora's cases. Return a summary."""
    if folder.exists() and any(folder.iterdir()):
        raise ValueError(f"{folder} is not empty")
    if not (shared / CASES).is_dir():
        raise ValueError(
            f"Agora's cases are not in {shared / CASES}; name their place with --shared"
        )
    platforms = [f"--platform=manylinux_2_{minor}_x86_64" for minor in range(17, 36)]
    platforms += [f"--platform=manylinux{year}_x86_64" for year in (1, 2010, 2014)]
    with tempfile.TemporaryDirectory() as draft:
        target = [f"--python-version={python}", "--only-binary=:all:", *platforms]
        download = [sys.executable, "-m", "pip", "download", "-q", "-d", draft, *target]
        if subprocess.run([*download, *requirements()], check=False).returncode:
            raise ValueError(f"pip could not fetch the wheels for Python {python}")
        for wheel in Path(draft).glob("*.whl"):
            if wheel.name.startswith(EXPECTED):
                wheel.unlink()
        shutil.make_archive(str(Path(draft, "shared")), "zip", shared, CASES)
        size = sum(path.stat().st_size for path in [*Path(draft).iterdir(), *_checkout()])
        if size > MOST_BYTES:
            raise ValueError(f"that makes {size / 2**20:.0f} MiB, over {MOST_BYTES / 2**20:.0f}")
        shutil.copytree(draft, folder, dirs_exist_ok=True)
    count = len(list(folder.glob("*.whl")))
    return f"Packed {count} wheels and Agora's cases: {size / 2**20:.1f} MiB with the checkout."


def _checkout() -> list[Path]:
    listed = subprocess.run(["git", "ls-files", "-z"], cwd=ROOT, capture_output=True, text=True)
    return [path for name in listed.stdout.split("\0") if (path := ROOT / name).is_file()]


def unpack(folder: Path, to: Path) -> None:
    """Packages go to `to`/site and data to `to`/shared. The machine's own are left as they are."""
    wheels = sorted(folder.glob("*.whl"))
    if not wheels:
        raise ValueError(f"{folder} has no wheels; fill it with --prepare")
    ours = f"cp{sys.version_info.major}{sys.version_info.minor}"
    for wheel in wheels:
        if (abi := wheel.name.split("-")[-2]) not in ("none", "abi3", ours):
            raise ValueError(f"{wheel.name} is for {abi}, and this is {ours}; see --python")
    for archive in [*wheels, *folder.glob("shared.zip")]:
        with zipfile.ZipFile(archive) as opened:
            opened.extractall(to / ("site" if archive in wheels else "shared"))
