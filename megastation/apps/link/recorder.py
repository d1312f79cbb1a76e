"""Records what the base station receives: its slots as Sounder HDF5, or its stream as SigMF."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from megastation.apps.link.bursts import Burst
from megastation.apps.link.waveform import PAYLOADS, Waveform
from megastation.kernels.checks import check_count
from megastation.kernels.reference import ofdm
from megastation.traffic.cells import CellConfig
from megastation.traffic.outputs import Outputs
from megastation.traffic.radio.iq_files import IqFile, IqWriter, files_of
from megastation.traffic.radio.sounder import SUFFIXES, import_h5py
from megastation.traffic.radio.sounder_writer import SounderWriter

FORMAT = 1


def is_hdf5(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def distinct_payloads(path: Path | None) -> int:
    """The distinct payloads to send. A Sounder file holds one frame's, so it gets 1."""
    return 1 if path and is_hdf5(path) else PAYLOADS


def check_destination(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> Outputs:
    """Check that the recording can be written, and return the claim on its files."""
    files, outputs = [path] if is_hdf5(path) else files_of(path), Outputs(overwrite, inputs)
    if is_hdf5(path):
        import_h5py()
    elif len(files) == 1:
        raise ValueError(f"record is {path}; it must end in .hdf5, .h5, .sigmf-meta or .sigmf-data")
    for file in files:
        outputs.claim_file("record", file)
    return outputs


def description(file: IqFile) -> dict[str, Any]:
    """The config and the seed that `Recorder` left in a SigMF recording, if it did."""
    prefix = "megastation:"
    ours = {k.removeprefix(prefix): v for k, v in file.metadata.items() if k.startswith(prefix)}
    if ours.get("format", FORMAT) != FORMAT:
        raise ValueError(f"{file.path} has format {ours['format']}; this version reads {FORMAT}")
    if not isinstance(ours.get("config", {}), dict):
        raise ValueError(f"{prefix}config of {file.path} must be an object")
    check_count(f"{prefix}seed of {file.path}", ours.get("seed", 0), 0)
    return ours


class Recorder:
    def __init__(
        self, path: Path, config: CellConfig, waveform: Waveform, frequency: float
    ) -> None:
        cell, rate = waveform.cell, waveform.sample_rate
        self._writer: SounderWriter | IqWriter
        if is_hdf5(path):
            sent = waveform.points(0)[[cell.schedule[s] == "U" for s in cell.received_symbols]]
            self._writer = SounderWriter(
                path, cell, config.config, sent, rate, frequency, waveform.burst_slots
            )
        else:
            ours = {"format": FORMAT, "config": config.config, "seed": waveform.seed}
            self._writer = IqWriter(path, rate, frequency, "ci16_le", cell.antennas, ours)
        self._first = 0

    def add(self, burst: Burst) -> None:
        if isinstance(self._writer, IqWriter):
            self._writer.write(ofdm.from_iq(burst.capture.iq))
        else:
            for place, iq in zip(burst.places.tolist(), burst.iq, strict=True):
                self._writer.write(self._first + place, iq)
        self._first += burst.sent

    def close(self) -> None:
        self._writer.close()
