"""The short summary that ends a run in the terminal."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from statistics import fmean

from rich.table import Table

from megastation.cli.console import console, figure, print_rows, table
from megastation.report.report import RadioUnitReport, Report, UserReport

MOST_USER_ROWS = 16
BUSY = ("sms", "link_in", "link_out")
DIRECTIONS = {"up": "uplink", "down": "downlink", "both": "uplink and downlink", "mixed": "RUs"}


def _cell(report: Report | RadioUnitReport) -> str:
    return "NR " * (report.standard == "nr") + report.mimo


def print_summary(report: Report) -> None:
    print_rows(
        f"{_cell(report)} {DIRECTIONS[report.direction]}, {report.rus} RU(s), "
        f"policy {report.policy}, on {report.pool['name']}",
        _lines(report),
    )
    if report.rus > 1:
        console().print(_radio_units(report))
    if users := [(ru.ru, user) for ru in report.per_ru for user in ru.users]:
        console().print(_users(users))


def _lines(report: Report) -> Iterator[tuple[str, str]]:
    modelled = " (modelled)" if report.clock == "modelled" else ""
    frames = report.frames
    late = f" ({frames.late:,} late)" if report.realtime else ""
    reasons = ", ".join(f"{reason}: {count:,}" for reason, count in report.drop_reasons.items())
    dropped = f"{frames.dropped:,} dropped" + (f" ({reasons})" if reasons else "")
    yield "Frames", f"{frames.offered:,} offered, {frames.completed:,} completed{late}, {dropped}"
    if report.blame and (report.realtime or frames.dropped):
        yield "To blame", ", ".join(f"{cause}: {count:,}" for cause, count in report.blame.items())
    if report.packets:
        counts = ", ".join(f"{name} {n:,}" for name, n in report.packets.items() if n)
        yield "Packets", f"{counts or 'none'}; {report.damaged_frames:,} frames lacked some"
    if report.faults.applied or report.pool_changes:
        replayed = f"{report.faults.replayed:,} instructions replayed"
        yield "Faults", f"{report.faults.applied:,} applied, {replayed}"
    if report.interrupted:
        yield "Interrupted", "the frames in flight were finished"
    if not frames.completed:
        return
    known = {name: ms for name, ms in asdict(report.latency_ms).items() if ms is not None}
    latency = ", ".join(f"{n.replace('9999', '99.99')} {figure(ms)}" for n, ms in known.items())
    queued = not (report.realtime or report.burst) and frames.completed > report.rus
    yield f"Latency{modelled}", f"{latency} ms" + (", with every slot kept full" if queued else "")
    if bound := report.lower_bound:
        yield f"Lower bound{modelled}", f"{figure(bound.latency_ms)} ms, set by {bound.binds}"
    rates = figure(report.frames_per_s, 1), figure(report.payload_mbit_per_s, 1)
    yield f"Throughput{modelled}", "{} frames/s, {} Mbit/s of payload".format(*rates)
    stages = ", ".join(f"{name} {figure(ms)}" for name, ms in report.stage_ms.items() if ms)
    yield f"Stages{modelled}", f"{stages} ms a frame"
    yield "Scheduler", f"{figure(report.host_us_per_frame, 0)} us of CPU time for a frame"
    busy = [each for each in report.utilisation if each.sms]
    if busy:
        shares = (f"{fmean(getattr(each, name) or 0 for each in busy):.0%}" for name in BUSY)
        links = " of SMs, {} of links in and {} out" if busy[0].link_in is not None else ""
        yield f"Busy{modelled}", ("{}" + links).format(*shares) + f", on {len(busy)} device(s)"
    if metered := [each for each in report.utilisation if each.energy_j is not None]:
        joules = figure(sum(each.energy_j or 0 for each in metered), 1)
        yield f"Energy ({metered[0].energy_is})", f"{joules} J on {len(metered)} device(s)"
    if report.bit_errors is not None:
        bits = f"{report.bit_errors:,} of {report.bits:,} bits"
        yield "Errors", f"{bits}, {report.block_errors:,} of {report.blocks:,} blocks"
    elif report.failed_blocks is not None:
        failed = f"{report.failed_blocks:,} of {report.blocks:,} blocks failed to decode"
        yield "Errors", f"{failed}; the true payload is not known"
    elif report.blocks is not None:
        yield "Errors", "not known without the true payload, as the code is too short to tell"
    if report.harq:
        yield "HARQ", ", ".join(f"{count:,} {name}" for name, count in report.harq.items())
    if singular := sum(ru.singular_frames or 0 for ru in report.per_ru):
        yield "Singular", f"{singular:,} frames had a channel that needed regularising"


def _radio_units(report: Report) -> Table:
    caption = "Times are modelled." if report.clock == "modelled" else None
    grid = table("RU", "cell", "completed", "late", "dropped", "mean ms", "p99 ms", caption=caption)
    for ru in report.per_ru:
        counts = (f"{n:,}" for n in (ru.frames.completed, ru.frames.late, ru.frames.dropped))
        times = map(figure, (ru.latency_ms.mean, ru.latency_ms.p99))
        grid.add_row(str(ru.ru), f"{_cell(ru)} {ru.direction}", *counts, *times)
    return grid


def _users(users: Sequence[tuple[int, UserReport]]) -> Table:
    caption = None
    if len(users) > MOST_USER_ROWS:
        caption = f"The worst {MOST_USER_ROWS} of {len(users)}; --json has them all."
        users = sorted(users, key=lambda row: _badness(row[1]), reverse=True)[:MOST_USER_ROWS]
    rntis = [user.rnti for _, user in users]
    by_rnti = None not in rntis and rntis != [user.user + 1 for _, user in users]
    columns = (
        "RU",
        "RNTI" if by_rnti else "user",
        "link",
        "SINR dB",
        "EVM dB",
        "bit errors",
        "failed blocks",
    )
    has_offsets = any((user.cfo_hz, user.delay_us) != (None, None) for _, user in users)
    has_uci = any(user.failed_uci is not None for _, user in users)
    grid = table(
        *columns, *("CFO Hz", "delay us") * has_offsets, *["failed UCI"] * has_uci, caption=caption
    )
    for ru, user in users:
        levels = figure(user.sinr_db, 1), figure(user.evm_db, 1)
        errors = figure(user.bit_errors, 0), figure(user.failed_blocks, 0)
        offsets = (figure(user.cfo_hz, 0), figure(user.delay_us, 2)) * has_offsets
        uci = [figure(user.failed_uci, 0)] * has_uci
        name = user.rnti if by_rnti else user.user
        grid.add_row(str(ru), str(name), user.direction, *levels, *errors, *offsets, *uci)
    return grid


def _badness(user: UserReport) -> tuple[int, int, float]:
    return user.bit_errors or 0, user.failed_blocks or 0, user.evm_db or 0.0
