"""What the name of an input shows about it: its kind, and where its config is."""

import os
from pathlib import Path

from megastation.traffic.agora.files import is_from_develop
from megastation.traffic.cells import SIZE
from megastation.traffic.fronthaul.pcap import truth_folder
from megastation.traffic.radio.iq_files import names_samples
from megastation.traffic.radio.sounder import SounderFile, is_sounder
from megastation.traffic.radio.sounder_cell import config_of

Source = str | os.PathLike[str]


def is_udp(source: Source) -> bool:
    return isinstance(source, str) and source.lower().startswith("udp://")


def is_capture(source: Source) -> bool:
    """Whether `source` is a file. Any file may be a capture; its content decides later."""
    path = Path(source)
    if not path.exists() and path.suffix.lower() in (".pcap", ".pcapng"):
        raise FileNotFoundError(f"the capture {path} does not exist")
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise ValueError(f"{path} is a pipe or a device; save the capture to a file first")
    return path.is_file()


def config_with(source: Source, truth: Source | None) -> Path | dict[str, object]:
    """The config that lies in or with an input, for a run that names no cell."""
    if is_sounder(source):
        with SounderFile(source) as file:
            return config_of(file)
    path, folders = Path(source), [Path(truth)] if truth and Path(truth).is_dir() else []
    if not is_udp(source):
        is_file = names_samples(path) or is_capture(path)
        folders = [truth_folder(path), *folders, path.parent] if is_file else [path]
    for folder in folders:
        if (folder / "config.json").is_file():
            return folder / "config.json"
    where = f"{folders[-1] / 'config.json'} does not exist" if folders else "packets do not say"
    raise FileNotFoundError(f"name the cell that made the input, as {where}")


def recorded_cell_of_size(size: str, source: Source) -> dict[str, object] | None:
    """A recording's own config, if `size` is its ANTENNASxUSERS and so adds nothing to it."""
    if not is_sounder(source) or not (named := SIZE.fullmatch(size)):
        return None
    with SounderFile(source) as file:
        config = config_of(file)
    recorded = config["bs_radio_num"], config["ue_radio_num"]
    return config if recorded == (int(named[1]), int(named[2])) else None


def implied_settings(*sources: Source | None) -> dict[str, object]:
    """Config defaults that follow from the names of data and payload files."""
    from_develop = any(is_from_develop(Path(source)) for source in sources if source)
    return {"agora_branch": "develop"} if from_develop else {}
