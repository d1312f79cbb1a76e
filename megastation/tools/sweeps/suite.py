"""The suite of hard scenarios, and each policy's score on it."""

from collections.abc import Mapping, Sequence
from importlib.resources import files
from itertools import product
from statistics import fmean, geometric_mean
from typing import Any

from megastation.tools.hard_scenarios import KINDS, hard_scenario
from megastation.tools.sweeps.points import Point, check_size
from megastation.tools.sweeps.table import MOST_DROPPED, TextTable, text_of

SUITE = "suite"
BEHIND_ON_TIME, BEHIND_IN_P99 = 0.005, 1.02  # within these, a policy is level with the best other
Row = Mapping[str, Any]


def suite_points(
    base: Mapping[str, Any], policies: Sequence[str], seeds: Sequence[int], draws: int | None
) -> list[Point]:
    """The shipped scenario of each kind, or else `draws` random ones, from the first seed on."""
    check_size((draws or len(KINDS)) * len(policies) * len(seeds))
    folder = files("megastation.configs") / "scenarios"
    scenarios: list[tuple[str, object]] = [(kind, str(folder / f"{kind}.json")) for kind in KINDS]
    if draws:
        drawn = {seed: hard_scenario(seed) for seed in range(seeds[0], seeds[0] + draws)}
        scenarios = [(f"{seed} {kind}", document) for seed, (kind, document) in drawn.items()]
    points = []
    for (index, (name, scenario)), policy, seed in product(enumerate(scenarios), policies, seeds):
        # A drawn scenario has its own number as its first seed, whichever sweep it is in.
        own = {"scenario": scenario, "policy": policy, "seed": seed + index * bool(draws)}
        points.append(Point({**base, **own}, SUITE, {"scenario": name}))
    return points


def scores(summary: Sequence[Row]) -> list[dict[str, Any]]:
    """Each policy's score, the fewest missed deadlines first, against the best of the others."""
    cases: dict[str, dict[str, Row]] = {}
    for row in summary:
        case = str(row["point"] | {"policy": None})
        cases.setdefault(case, {})[row["name"]] = row
    found = []
    for name in dict.fromkeys(row["name"] for row in summary):
        own = [
            (rows[name], *_against_others(name, rows)) for rows in cases.values() if name in rows
        ]
        ratios = [ratio for _, _, ratio in own if ratio]
        found.append(
            {
                "policy": name,
                "scenarios": len(own),
                "missed": fmean(1 - row["on_time"] for row, _, _ in own),
                "worst_on_time_gap": max(gap for _, gap, _ in own),
                "p99_ratio": geometric_mean(ratios) if ratios else None,
                "worst_p99_ratio": max(ratios, default=None),
                "behind_in": [
                    row["point"]["scenario"]
                    for row, gap, ratio in own
                    if gap > BEHIND_ON_TIME or (ratio or 0) > BEHIND_IN_P99
                ],
            }
        )
    return sorted(found, key=lambda score: score["missed"])


def _against_others(name: str, rows: Mapping[str, Row]) -> tuple[float, float | None]:
    """The share of frames on time by which it trails the best other, and its ratio in P99."""
    others = [row for other, row in rows.items() if other != name]
    gap = max((row["on_time"] for row in others), default=0.0) - rows[name]["on_time"]
    tails = [_tail(row) for row in others]
    ours, best = _tail(rows[name]), min(filter(None, tails), default=None)
    return max(gap, 0.0), ours / best if ours and best else None


def _tail(row: Row) -> float | None:
    return None if row["dropped_share"] > MOST_DROPPED else row["p99_ms"]


def score_table(found: Sequence[Row]) -> TextTable:
    headings = (
        "policy",
        "deadlines missed",
        "worst gap on time",
        "P99 ratio",
        "at worst",
        "behind in",
    )
    rows = [
        [
            score["policy"],
            *(text_of(score[name], ".2%") for name in ("missed", "worst_on_time_gap")),
            *(text_of(score[name], ".3f") for name in ("p99_ratio", "worst_p99_ratio")),
            f"{len(score['behind_in'])} of {score['scenarios']}",
        ]
        for score in found
    ]
    return TextTable(
        "scores (modelled), against the best other policy in each scenario", headings, rows
    )
