"""How a run stands while it goes on. Any thread may ask."""

from typing import Any, NamedTuple

from megastation.devices.utilisation import Utilisation
from megastation.report.histogram import Histogram
from megastation.report.report import Frames
from megastation.report.tally import Tally
from megastation.runtime.session import Session


class RadioUnitStatus(NamedTuple):
    """One RU's counts since the run began."""

    frames: Frames  # those that have ended
    damaged_frames: int
    drop_reasons: dict[str, int]
    latency: Histogram
    packets: dict[str, int]
    is_live: bool


class Status(NamedTuple):
    seconds: float
    rus: list[RadioUnitStatus]
    utilisation: list[Utilisation]
    live_devices: list[int]  # those that take work


def status_of(session: Session[Any], tally: Tally) -> Status:
    """The status of a run on real devices. It takes no lock that the scheduling thread needs."""
    with tally.counting:
        counted = [
            (counts.frames, counts.damaged, dict(counts.drop_reasons), counts.latency.copy())
            for counts in (ru.counts for ru in tally.rus)
        ]
    rus = [
        RadioUnitStatus(*own, tally.input_of(ru).counters() or {}, tally.input_of(ru).is_live)
        for ru, own in enumerate(counted)
    ]
    pool = session.pool
    return Status(pool.now(), rus, list(pool.utilisation()), session.live_device_ids)
