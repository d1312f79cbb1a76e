"""The files of `--out`. They grow as frames finish, so memory stays flat."""

import csv
import json
import math
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray
from sortedcontainers import SortedDict

from megastation.report.quality import Reception, decibels, sinr_db
from megastation.report.report import Report
from megastation.scheduler.messages import Complete, Drop
from megastation.traffic.atomic_files import open_binary, open_text, write_text
from megastation.traffic.npy import GrowingArray, open_array
from megastation.traffic.outputs import Outputs
from megastation.workloads.cell import SAVED_OPERANDS, CellHostRu
from megastation.workloads.nr import NrWorkload

FRAME_COLUMNS = (
    "ru",
    "frame",
    "outcome",
    "latency_ms",
    "failed_blocks",
    "late",
    "reason",
    "blame",
    "damage",
)
USER_COLUMNS = (
    *("ru", "frame", "user", "direction", "sinr_db", "evm_db"),
    *(
        "bit_errors",
        "block_errors",
        "failed_blocks",
        "cfo_hz",
        "delay_us",
        "rnti",
        "ack",
        "csi1",
        "csi2",
    ),
)
FIGURE_INDEX = "figures/index.json"
RUN_FIGURES = ("resilience", "latency", "stages", "occupancy", "constellations", "users")
_ARRAYS = [
    f"{name}.npy"
    for name in ("decoded", "crc_ok", "rnti", "block_bytes", "downlink", *SAVED_OPERANDS)
]
_ARRAY_FILES = [*_ARRAYS, *(f"ru[0-9]*/{a}" for a in _ARRAYS)]
_RESULTS = ["report.json", "frames.csv", "users.csv", "details.json", "report.html", *_ARRAY_FILES]
JOURNAL = "journal.jsonl"  # of a sweep
_CLOSING_SECONDS = 2.0  # within which a run last writes to all its files

Key = tuple[float, int]  # frame and RU, which is the order of rows
Arrays = Mapping[str, NDArray[Any]]
Row = TypeVar("Row")


def _bits_text(bits: Sequence[int] | None) -> str:
    """Control bits as text. The prefix 0b keeps a spreadsheet from dropping leading zeros."""
    return "failed" if bits is None else "0b" * bool(len(bits)) + "".join(map(str, bits))


def drawn_figures(folder: Path) -> list[Path]:
    """The index and the figures that we wrote in a folder. The user may keep others there."""
    index = folder / FIGURE_INDEX
    try:
        names = [Path(name).name for name in json.loads(index.read_text())["files"]]
    except (OSError, ValueError, KeyError, TypeError):
        return []
    return [index, *(path for name in names if (path := index.with_name(name)).is_file())]


def _begins(path: Path, text: str) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(text)) == text.encode()
    return False


def _fingerprint(path: Path) -> list[int]:
    """A file's size and the checksum of its start, which a copy of the folder keeps."""
    with path.open("rb") as file:
        return [path.stat().st_size, zlib.crc32(file.read(2**16))]


def _written_arrays(folder: Path) -> list[Path]:
    """The arrays that the run in a folder wrote. The user may have others with such names."""
    found = [path for name in _ARRAY_FILES for path in sorted(folder.glob(name)) if path.is_file()]
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        listed = json.loads((folder / "details.json").read_bytes())["arrays"]
        return [p for p in found if listed.get(str(p.relative_to(folder))) == _fingerprint(p)]
    # A run that was killed, or made by an older version, has no list. Its arrays have its rows,
    # and were last written when they were.
    with (folder / "frames.csv").open(errors="replace") as table:
        rows = Counter(f"ru{line.partition(',')[0]}" for line in table if line[0].isdigit())
    is_whole, ours = (folder / "details.json").exists(), []
    ended = (folder / "frames.csv").stat().st_mtime + _CLOSING_SECONDS
    for path in (path for path in found if path.stat().st_mtime <= ended):
        wanted = rows.total() if path.parent == folder else rows[path.parent.name]
        with suppress(OSError, ValueError, IndexError):
            length = open_array(path).shape[0]
            ours += [path] * (length == wanted if is_whole else length >= wanted)
    return ours


def run_results(folder: Path) -> list[Path]:
    """The files that a run of ours wrote in a folder."""
    if not _begins(folder / "frames.csv", ",".join(FRAME_COLUMNS[:4])):
        return []
    names = ["frames.csv", "details.json", "report.json", "report.html"]
    names += ["users.csv"] * _begins(folder / "users.csv", ",".join(USER_COLUMNS[:3]))
    return [*filter(Path.is_file, map(folder.joinpath, names)), *_written_arrays(folder)]


def sweep_results(folder: Path, kept: Collection[str] = ()) -> list[Path]:
    """The files that a sweep of ours wrote in a folder, but for those of the `kept` points."""
    if not _begins(folder / JOURNAL, '{"format": '):
        return []
    names = JOURNAL, "runs.csv", "report.json", "report.html"
    points = [path for path in sorted(folder.glob("runs/*")) if path.name not in kept]
    own = [path for point in points for path in run_results(point)]
    return [*filter(Path.is_file, map(folder.joinpath, names)), *own]


def claim_results(outputs: Outputs, folder: Path) -> None:
    """Reserve a folder's result files for this run, or refuse if that would replace any."""

    def earlier() -> list[Path]:
        return [*run_results(folder), *sweep_results(folder), *drawn_figures(folder)]

    figures = [FIGURE_INDEX, *(f"figures/{name}.svg" for name in RUN_FIGURES)]
    outputs.claim_folder("out", folder, [*_RESULTS, *figures], earlier)


class InOrder(Generic[Row]):
    """Holds back rows until every frame before them has ended."""

    def __init__(
        self,
        first_unended: Callable[[], Key],
        write: Callable[[Row], None],
        keep: Callable[[Row], Row],
    ) -> None:
        self._first_unended, self._write, self._keep = first_unended, write, keep
        self._early: SortedDict[Key, Row] = SortedDict()

    def add(self, key: Key, row: Row) -> None:
        limit = self._first_unended()
        self.flush(min(key, limit))
        if key < limit:
            self._write(row)
            self.flush(limit)
        else:
            self._early[key] = self._keep(row)

    def flush(self, limit: Key = (math.inf, 0)) -> None:
        while self._early and self._early.peekitem(0)[0] < limit:
            self._write(self._early.popitem(0)[1])


def _arrays(host_ru: CellHostRu, slot: int) -> Arrays:
    workload, output = host_ru.workload, host_ru.outputs[slot]
    if isinstance(workload, NrWorkload) and workload.kernels:
        return workload.arrays(output, host_ru.inputs[slot])
    return workload.arrays(output) if workload.kernels else {}


def _copied(arrays: Arrays) -> Arrays:
    return {name: array.copy() for name, array in arrays.items()}


def _append(files: Mapping[str, GrowingArray], arrays: Arrays) -> None:
    for name, file in files.items():
        file.append(arrays.get(name))


class ResultFolder:
    def __init__(
        self,
        path: Path,
        host_rus: Sequence[CellHostRu],
        first_unended: Callable[[int], float],
        in_one_order: bool,
    ) -> None:
        """`first_unended` gives an RU's lowest frame number that has yet to end.

        Without `in_one_order` no RU's rows wait for another's, which may never come.
        """
        self._path, self._host_rus, self._first_unended = path, host_rus, first_unended
        self._stack, self._array_paths = ExitStack(), list[Path]()
        path.mkdir(parents=True, exist_ok=True)
        everyone = range(len(host_rus))
        write_frame = self._csv("frames.csv", FRAME_COLUMNS)
        groups = [everyone] if in_one_order else [range(ru, ru + 1) for ru in everyone]
        orders = [self._in_order(rus, write_frame, lambda row: row) for rus in groups]
        self._frames = orders * len(host_rus) if in_one_order else orders
        if host_rus[0].workload.kernels:
            self._write_user = self._csv("users.csv", USER_COLUMNS)
        if in_one_order and len({host_ru.workload for host_ru in host_rus}) == 1:
            self._arrays = [self._array_files(path, everyone)] * len(host_rus)
        else:
            self._arrays = [self._array_files(path / f"ru{ru}", [ru]) for ru in everyone]

    def _csv(self, name: str, columns: Sequence[str]) -> Callable[[Sequence[object]], Any]:
        file = self._stack.enter_context(open_text(self._path / name))
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        if name == "frames.csv":
            file.reconfigure(line_buffering=True)  # so that it can be watched
        return writer.writerow

    def _in_order(
        self, rus: Sequence[int], write: Callable[[Row], None], keep: Callable[[Row], Row]
    ) -> InOrder[Row]:
        rows = InOrder(lambda: min((self._first_unended(ru), ru) for ru in rus), write, keep)
        self._stack.callback(rows.flush)
        return rows

    def _array_files(self, folder: Path, rus: Sequence[int]) -> InOrder[Arrays]:
        host_ru = self._host_rus[rus[0]]
        files = {}
        for name, example in _arrays(host_ru, 0).items():
            folder.mkdir(exist_ok=True)
            self._array_paths.append(path := folder / f"{name}.npy")
            file = self._stack.enter_context(open_binary(path))
            files[name] = GrowingArray(file, np.zeros(example.shape, example.dtype))
        return self._in_order(rus, partial(_append, files), _copied)

    def completed(self, done: Complete, reception: Reception | None, damage: str | None) -> None:
        host_ru, key = self._host_rus[done.ru], (done.frame, done.ru)
        self._arrays[done.ru].add(key, _arrays(host_ru, done.slot))
        by_user = reception.failed_blocks if reception else None
        failed = None if by_user is None else int(by_user.sum())
        latency = f"{1e3 * done.latency:.6f}"
        outcome = "completed", latency, failed, +done.late, None, done.blame, damage
        self._frames[done.ru].add(key, (done.ru, done.frame, *outcome))
        if reception:
            self.write_users(done.ru, done.frame, reception)

    def dropped(self, drop: Drop) -> None:
        key = (drop.frame, drop.ru)
        self._arrays[drop.ru].add(key, {})
        outcome = "dropped", None, None, None, drop.reason, drop.blame, None
        self._frames[drop.ru].add(key, (drop.ru, drop.frame, *outcome))

    def write_users(self, ru: int, frame: int, reception: Reception) -> None:
        errors = reception.bit_errors, reception.block_errors, reception.failed_blocks
        for user, noise in enumerate(reception.noise_power):
            if reception.senders is not None and not reception.senders[user]:
                continue
            levels = sinr_db(noise), decibels(reception.error_power[user])
            offsets = (math.nan,) * 2 if reception.offsets is None else reception.offsets[user]
            uci = None if reception.uci is None else reception.uci[user]
            self._write_user(
                (
                    *(ru, frame, user, reception.direction),
                    *(None if level is None else f"{level:.2f}" for level in levels),
                    *(None if counts is None else counts[user] for counts in errors),
                    *(None if math.isnan(offset) else f"{offset:.3f}" for offset in offsets),
                    reception.rntis[user] if reception.rntis else None,
                    *map(_bits_text, uci or ((),) * 3),
                )
            )

    def write_report(self, report: Report, details: Mapping[str, Any]) -> None:
        self.close()  # so that the arrays are as they will stay
        arrays = {str(p.relative_to(self._path)): _fingerprint(p) for p in self._array_paths}
        write_text(self._path / "details.json", json.dumps({**details, "arrays": arrays}) + "\n")
        write_text(self._path / "report.json", json.dumps(report.to_dict(), indent=2) + "\n")

    def close(self) -> None:
        self._stack.close()
