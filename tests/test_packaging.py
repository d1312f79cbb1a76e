import tomllib
from pathlib import Path

import megastation

ROOT = Path(__file__).parents[1]
SETUPTOOLS = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]


def packages():
    for name, folder in SETUPTOOLS["package-dir"].items():
        for source in (ROOT / folder).rglob("*.py"):
            yield ".".join([name, *source.parent.relative_to(ROOT / folder).parts]), source.parent


def test_every_package_is_listed():
    assert {name for name, _ in packages()} == set(SETUPTOOLS["packages"])


def test_every_data_file_is_shipped():
    patterns = SETUPTOOLS["package-data"]["*"]
    folders = {folder for _, folder in packages()}
    shipped = {path for folder in folders for pattern in patterns for path in folder.glob(pattern)}
    found = {path for folder in folders for path in folder.rglob("*") if path.is_file()}
    assert {p for p in found if p.suffix != ".py" and "__pycache__" not in p.parts} <= shipped


def test_the_public_surface():
    assert megastation.__all__ == [
        "Baseband",
        "FoundSlots",
        "OranCapture",
        "Placement",
        "Policy",
        "PolicyError",
        "Report",
        "Transmission",
        "Transmitter",
        "TransportBlock",
        "UplinkDetails",
        "find_slots",
        "run",
    ]
    assert all(hasattr(megastation, name) for name in megastation.__all__)
