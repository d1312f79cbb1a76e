"""Agora's topology files, which list a testbed's radios by serial number."""

import os
from pathlib import Path
from typing import NamedTuple

from megastation.traffic.json_text import read_object


class Topology(NamedTuple):
    radios: int  # including the outside references
    user_radios: int  # 0 where the file lists none
    outside_references: int
    reference: int  # the last cell's reference radio


def find_topology(name: str, config_folder: Path | None) -> Path | None:
    """Agora looks from where it was started, which is usually a folder above its config."""
    places = [Path(name)]
    if config_folder is not None:
        folder = config_folder.absolute()
        places += [folder / name, folder / Path(name).name, *(up / name for up in folder.parents)]
    return next((place for place in places if os.path.isfile(place)), None)


def read_topology(path: Path, cells: int) -> Topology:
    document = read_object(path)
    stations = document.get("BaseStations")
    if not isinstance(stations, dict) or len(stations) != cells:
        raise ValueError(f"serial_file {path} must list {cells} BaseStations, as cells is {cells}")
    radios = outside = reference = 0
    for name in (f"BS{index}" for index in range(cells)):
        station = stations.get(name)
        if not isinstance(station, dict) or not (serials := _serials(station)):
            raise ValueError(f"serial_file {path} lists no radios in BaseStations.{name}.sdr")
        own = station.get("reference") or serials[-1]
        reference = radios + [*serials, own].index(own)
        radios += len(serials) + (own not in serials)
        outside += own not in serials
    return Topology(radios, len(_serials(document.get("Clients"))), outside, reference)


def _serials(group: object) -> list[object]:
    serials = group.get("sdr") if isinstance(group, dict) else None
    return serials if isinstance(serials, list) else []
