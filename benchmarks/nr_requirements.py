"""Our margin on the PUSCH requirements of TS 38.104 clause 8.2.

    python benchmarks/nr_requirements.py TABLE.csv [--only prbs=106 rx_antennas=2,4] [--blocks N]

A row names the SNR at which a base station must reach 70% of a reference channel's throughput.
The table's columns are frc, mapping, transform_precoding, spacing_khz, prbs, layers, modulation,
rate_x1024, rx_antennas, channel and snr_db. A row is left out if `Baseband` refuses its cell.

The conditions are the standard's: 14 symbols, type 1 DM-RS with one additional position and no
data beside it, uncorrelated antennas, the power shared between the layers, and up to four
transmissions with the versions 0, 2, 3 and 1. Each block meets the channel at an unrelated time,
and goes again 8 slots after it fails. The receiver has its defaults, and is given samples.

Throughput is the blocks delivered over the slots sent. Each block is tried with the same fading
and noise at SNRs half a decibel apart; where two SNRs take equally many transmissions, so do those
between. The margin is how far below the requirement 70% is reached, with its standard error.
The exit status is 1 if a row misses its requirement.
"""

import argparse
import csv
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import megastation

TABLE = Path(__file__).parents[2] / "shared" / "standards" / "pusch_38104.csv"
TARGET, GOAL_DB = 0.7, 2
VERSIONS = 0, 2, 3, 1
RETRANSMISSION_SLOTS = 8
LOST = len(VERSIONS) + 1  # in place of a count of transmissions
OFFSETS = np.arange(-6, 2.5, 0.5)  # dB from the required SNR
AT_GOAL, AT_REQUIRED = np.searchsorted(OFFSETS, [-GOAL_DB, 0])

Row = dict[str, str]


def cell_of(row: Row) -> dict[str, object]:
    """Keys that have their default are left out, so that only a row which needs one is refused."""
    cell: dict[str, object] = {
        "standard": "nr",
        "antennas": int(row["rx_antennas"]),
        "users": 1,
        "scs": int(row["spacing_khz"]),
        "prbs": int(row["prbs"]),
        "layers": int(row["layers"]),
        "modulation": row["modulation"],
        "rate": float(row["rate_x1024"]) / 1024,
        "dmrs": {"type": 1, "additional": 1, "groups_without_data": 2},
    }
    if row["mapping"] != "A":
        cell["mapping"] = row["mapping"]
    if int(row["transform_precoding"]):
        cell["transform_precoding"] = True
    return cell


def refusal(row: Row) -> str | None:
    try:
        megastation.Baseband(cell_of(row)).close()
        megastation.Transmitter(cell_of(row), channel=row["channel"])
    except ValueError as error:
        return str(error).partition("; ")[0]
    return None


def one_block(
    users: megastation.Transmitter,
    baseband: megastation.Baseband,
    first_slot: int,
    snrs_db: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The transmissions that it takes at each SNR, which is that of one layer."""
    payload = users.random_payload(rng)

    @cache
    def sent(attempt: int) -> tuple[int, np.ndarray, np.ndarray]:
        slot = first_slot + attempt * RETRANSMISSION_SLOTS
        signal = users.uplink(payload, slot=slot, rv=VERSIONS[attempt])
        noise = rng.standard_normal((*signal.shape, 2), np.float32).view(np.complex64)[..., 0]
        fft_size = signal.shape[-1] / 15  # at 15 and 30 kHz, a slot's prefixes add up to a symbol
        return slot, signal, noise / np.float32(np.sqrt(2 * fft_size))

    def transmissions(snr_db: float) -> int:
        block = None
        for attempt, version in enumerate(VERSIONS):
            slot, signal, noise = sent(attempt)
            heard = signal + noise * np.float32(10 ** (-snr_db / 20))
            (block,) = baseband.uplink(heard, slot=slot, rv=version, earlier=[block])
            if block.crc_ok:
                return attempt + 1 if np.array_equal(block.payload, payload[0]) else LOST
        return LOST

    def fill(low: int, high: int) -> None:
        if counts[low] == counts[high]:
            counts[low:high] = counts[low]
        elif high - low > 1:
            middle = (low + high) // 2
            counts[middle] = transmissions(snrs_db[middle])
            fill(low, middle)
            fill(middle, high)

    counts, always = np.zeros(len(snrs_db), int), [0, AT_GOAL, AT_REQUIRED, len(snrs_db) - 1]
    counts[always] = [transmissions(snr_db) for snr_db in snrs_db[always]]
    for low, high in pairwise(always):
        fill(low, high)
    return counts


def measure(row: Row, blocks: int, seed: int, devices: str) -> np.ndarray:
    """[block][offset]: transmissions."""
    cell, rng = cell_of(row), np.random.default_rng(seed)
    users = megastation.Transmitter(cell, channel=row["channel"], seed=seed)
    snrs_db = float(row["snr_db"]) + OFFSETS - 10 * np.log10(int(row["layers"]))
    starts = np.cumsum(rng.integers(10**4, 10**6, blocks)).tolist()
    with threadpool_limits(1), megastation.Baseband(cell, devices=devices, threads=1) as baseband:
        return np.array([one_block(users, baseband, start, snrs_db, rng) for start in starts])


def throughput(counts: np.ndarray) -> np.ndarray:
    return (counts < LOST).sum(axis=0) / np.minimum(counts, len(VERSIONS)).sum(axis=0)


def margin_db(shares: np.ndarray) -> float:
    """From the lowest SNR above which the target always holds; it stops at the ends of OFFSETS."""
    short = np.flatnonzero(shares < TARGET)
    if not len(short) or short[-1] == len(shares) - 1:
        return float(-OFFSETS[-1 if len(short) else 0])
    around = slice(short[-1], short[-1] + 2)
    return float(-np.interp(TARGET, shares[around], OFFSETS[around]))


def margin_text(counts: np.ndarray) -> str:
    margin, rng = margin_db(throughput(counts)), np.random.default_rng(0)
    if -margin in (OFFSETS[0], OFFSETS[-1]):
        return f"{'over' if margin > 0 else 'under'} {margin:g}"
    resampled = [margin_db(throughput(rng.choice(counts, len(counts)))) for _ in range(200)]
    return f"{margin:.1f} ± {np.std(resampled):.1f}"


def chosen_rows(table: Path, only: list[str]) -> list[Row]:
    rows = list(csv.DictReader(table.read_text("utf-8-sig").splitlines()))
    for column, _, values in (pair.partition("=") for pair in only):
        if rows and column not in rows[0]:
            raise ValueError(f"there is no column {column}; there are {', '.join(rows[0])}")
        rows = [row for row in rows if row[column].lower() in values.lower().split(",")]
    if not rows:
        raise ValueError(f"{table} has no such row")
    return rows


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("table", type=Path, nargs="?", default=TABLE)
    parser.add_argument("--only", nargs="+", action="extend", default=[], metavar="COLUMN=A,B")
    parser.add_argument("--blocks", type=int, default=24, help="for each row; 200 for close calls")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--devices", default="cpu")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="rows at once")
    options = parser.parse_args()
    try:
        if min(options.blocks, options.jobs) < 1:
            raise ValueError("--blocks and --jobs must be at least 1")
        refusals = [(row, refusal(row)) for row in chosen_rows(options.table, options.only)]
    except (OSError, ValueError) as error:
        parser.error(str(error))

    rows, passed, at_goal = [row for row, reason in refusals if not reason], 0, 0
    shown = "frc", "mapping", "spacing_khz", "prbs", "layers", "rx_antennas", "channel", "snr_db"
    print(
        "| Reference channel | Mapping | kHz | PRB | Layers | Antennas | Fading | Required, dB "
        f"| Throughput there | {GOAL_DB} dB below | Margin, dB |"
    )
    print(f"|---|---|{'--:|' * 4}---|{'--:|' * 4}")
    each = partial(measure, blocks=options.blocks, seed=options.seed, devices=options.devices)
    with ProcessPoolExecutor(options.jobs) as pool:
        for row, counts in zip(rows, pool.map(each, rows), strict=True):
            required, goal = throughput(counts)[[AT_REQUIRED, AT_GOAL]]
            passed, at_goal = passed + (required >= TARGET), at_goal + (goal >= TARGET)
            figures = f"{required:.0%}", f"{goal:.0%}", margin_text(counts)
            print(f"| {' | '.join([*map(row.get, shown), *figures])} |", flush=True)
    print(f"\n{passed} of {len(rows)} rows pass, and {at_goal} still do {GOAL_DB} dB below.")
    for row, reason in refusals:
        if reason:
            name = f"{row['frc']}, mapping {row['mapping']}, {row['rx_antennas']} antennas"
            print(f"Not supported: {name}: {reason}")
    return int(passed < len(rows))


if __name__ == "__main__":
    sys.exit(main())
