"""From a finished run's tallies to its report."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from megastation.report.checks import has_any_grants
from megastation.report.history import slowest_frame
from megastation.report.report import (
    FORMAT,
    Faults,
    Latency,
    LowerBound,
    PoolChange,
    RadioUnitReport,
    Report,
    UserReport,
)
from megastation.report.tally import RadioUnitTally, Tally
from megastation.runtime.session import Session
from megastation.traffic.standards import standard_of
from megastation.version import __version__


@dataclass(frozen=True)
class Conditions:
    """What a report repeats of the settings."""

    policy: str
    realtime: bool
    burst: bool
    seed: int
    snr_db: float | None
    channel: str | None
    impair: dict[str, str] | None
    csi: str
    notes: list[str]
    packets: dict[str, Any] | None
    harq: dict[str, int] | None
    interrupted: bool


def build_report(
    session: Session[Any], tally: Tally, inputs: Sequence[str | None], conditions: Conditions
) -> Report:
    """`inputs` has the name of each RU's input, or None for generated traffic."""
    at_once = conditions.burst or not conditions.realtime
    per_ru = [_radio_unit(session, tally, ru, name, at_once) for ru, name in enumerate(inputs)]
    users = [user for ru in tally.rus for user in ru.uplink.unshared.reports() + _heard(ru)]
    cells = [ru.host_ru.workload.cell for ru in tally.rus]
    alike = len(set(cells)) == 1
    frames, seconds = tally.counts.frames, tally.counts.last_event - tally.counts.first_arrival
    payload = sum(map(_payload_bits, tally.rus))
    statistics, stages = session.statistics(), session.stage_seconds()
    instructions, host_us = statistics.committed_instructions, 1e6 * statistics.host_seconds
    bounds = [ru.lower_bound for ru in per_ru if ru.lower_bound]
    return Report(
        format=FORMAT,
        clock=session.pool.clock,
        standard=per_ru[0].standard if len({ru.standard for ru in per_ru}) == 1 else "mixed",
        mimo=cells[0].mimo if alike else "mixed",
        direction=cells[0].direction if alike else "mixed",
        rus=len(cells),
        frames=frames,
        frames_per_s=frames.completed / seconds if frames.completed else 0.0,
        latency_ms=Latency.of(tally.counts.latency),
        distinct_frames=tally.distinct_frames,
        bits=_total(users, "bits"),
        bit_errors=_total(users, "bit_errors"),
        blocks=_total(users, "blocks"),
        block_errors=_total(users, "block_errors"),
        failed_blocks=_total(users, "failed_blocks"),
        per_ru=per_ru,
        faults=Faults(statistics.applied_faults, statistics.replayed_instructions),
        host_us_per_frame=host_us / frames.offered if frames.offered else None,
        scheduler_us_per_instruction=host_us / instructions if instructions else None,
        utilisation=list(statistics.utilisation),
        drop_reasons=dict(sorted(tally.counts.drop_reasons.items())),
        blame=dict(tally.counts.blame.most_common()),
        damaged_frames=tally.counts.damaged,
        pool_changes=[
            PoolChange(1e3 * (time - tally.origin), list(ids))
            for time, ids in statistics.pool_changes
        ],
        slowest_frame=slowest_frame(tally.slowest) if tally.slowest else None,
        payload_mbit_per_s=payload / seconds / 1e6 if frames.completed else 0.0,
        stage_ms={opcode: 1e3 * each for opcode, each in stages.items()},
        lower_bound=max(bounds, key=lambda bound: bound.latency_ms, default=None),
        pool=session.pool.describe(),
        version=__version__,
        **asdict(conditions),
    )


def _radio_unit(
    session: Session[Any], tally: Tally, ru: int, input: str | None, at_once: bool
) -> RadioUnitReport:
    own, host_ru = tally.rus[ru], tally.rus[ru].host_ru
    least = session.pool.lower_bound(ru, at_once)
    return RadioUnitReport(
        ru=ru,
        standard=standard_of(host_ru.workload.cell),
        mimo=host_ru.workload.cell.mimo,
        direction=host_ru.workload.cell.direction,
        deadline_ms=round(1e3 * host_ru.unit.deadline, 9),
        slots=host_ru.unit.slots,
        frames=own.counts.frames,
        latency_ms=Latency.of(own.counts.latency),
        lower_bound=LowerBound(1e3 * least.seconds, least.binds) if least else None,
        singular_frames=own.uplink.singular_frames,
        users=own.uplink.totals.reports() + _heard(own),
        input=input,
        packets=tally.input_of(ru).counters(),
        damaged_frames=own.counts.damaged,
    )


def _payload_bits(ru: RadioUnitTally) -> int:
    if has_any_grants(ru.host_ru.workload):
        return ru.counts.own_payload_bits
    return ru.host_ru.workload.payload_bits * ru.counts.latency.count


def _heard(ru: RadioUnitTally) -> list[UserReport]:
    """The reports of an RU's simulated downlink users."""
    return ru.downlink.totals.reports() if ru.downlink else []


def _total(users: Sequence[UserReport], field: str) -> int | None:
    counts = [getattr(user, field) for user in users]
    return None if not counts or None in counts else sum(counts)
