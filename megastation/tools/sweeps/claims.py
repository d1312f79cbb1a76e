"""The paper's results beside ours, from the runs of `bench --paper`."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from statistics import fmean
from typing import Any, NamedTuple

from megastation.tools.sweeps.paper import RELEASE, SIZES, SMALL_SIZES, WITHOUT_DEADLINE
from megastation.tools.sweeps.table import Run, TextTable, figures, identity, text_of

OURS = "megastation"
WAYS = {"up": "UL", "down": "DL"}
# Against each baseline, for the uplink and then the downlink: mean, tail and throughput, in %.
HEADLINE = {
    "frame": ((50.6, 58.9, 10.7), (45.2, 57.1, 12.2)),
    "symbol": ((12.2, 46.9, 25.3), (9.5, 41.6, 22.7)),
    "task": ((53.7, 66.2, 44.9), (47.9, 61.9, 41.8)),
}
SYSTEMS = {"frame": "LuMaMi-GPU", "symbol": "Hydra-GPU", "task": "BigStation-GPU"}
SPLIT = "SMs of 14 on the second GPU"


class Claim(NamedTuple):
    """One of the paper's results, and how to work ours out."""

    where: str  # the part of the paper
    what: str
    paper: float
    unit: str
    ours: Callable[[], float]  # raises LookupError if a run that it needs is missing
    limit: str = ""  # "<" or ">" where the paper gives only a limit


def cut(new: float, old: float) -> float:
    return 100 * (1 - new / old)


def gain(new: float, old: float) -> float:
    return 100 * (new / old - 1)


class Results:
    """Our figures, with the baselines whose names end in `suffix`: `RELEASE`, or "" for our own."""

    def __init__(self, runs: Sequence[Run], suffix: str) -> None:
        self._runs = [
            (identity(run), figures(run) | {"tail": run["latency_ms"]["max"]}) for run in runs
        ]
        self._suffix = suffix

    def get(self, figure: str, experiment: str, policy: str, **point: object) -> float:
        """The mean over seeds. A tail is P99.99 or, in a shorter run, the worst frame."""
        point |= {"experiment": experiment, "policy": policy + self._suffix * (policy != OURS)}
        values = [
            (own["p9999_ms"] if figure == "tail" else None) or own[figure]
            for names, own in self._runs
            if point.items() <= names.items()
        ]
        if not values or None in values:
            raise KeyError(point)
        return fmean(values)

    def over(
        self,
        compare: Callable[[float, float], float],
        figure: str,
        experiment: str,
        policies: tuple[str, str],
        points: Iterable[Mapping[str, object]],
    ) -> float:
        """The mean over these points of `compare`, between the first policy and the second."""
        get = partial(self.get, figure, experiment)
        return fmean(compare(get(policies[0], **p), get(policies[1], **p)) for p in points)

    def claims(self) -> Iterator[Claim]:
        yield from self._end_to_end()
        yield from self._studies()
        yield from self._pools()

    def _end_to_end(self) -> Iterator[Claim]:
        measures = (
            ("cut in mean latency", cut, "mean_ms", "latency"),
            ("cut in tail latency", cut, "tail", "latency"),
            ("gain in throughput", gain, "frames_per_s", WITHOUT_DEADLINE),
        )
        for baseline, by_way in HEADLINE.items():
            for (way, short), values in zip(WAYS.items(), by_way, strict=True):
                sizes = [{"mimo": size, "direction": way, "rus": 1} for size in SIZES]
                for (what, compare, figure, name), paper in zip(measures, values, strict=True):
                    ours = partial(self.over, compare, figure, name, (OURS, baseline), sizes)
                    what = f"{short} {what}, against {baseline} ({SYSTEMS[baseline]})"
                    yield Claim("end to end", what, paper, "%", ours)
        tail = partial(self.get, "tail", "latency", OURS)
        least = partial(tail, mimo=SIZES[0], direction="up")
        yield Claim("end to end", "UL tail latency at 64x32", 1.2, "ms", least)

        def most() -> float:
            return max(tail(mimo=size, direction=way) for size in SIZES for way in WAYS)

        yield Claim("end to end", "tail latency at any size", 4, "ms", most, "<")
        small = [{"mimo": size, "direction": way} for size in SMALL_SIZES for way in WAYS]
        for what, figure, paper in (("mean", "mean_ms", 20.1), ("tail", "tail", 15.6)):
            ours = partial(self.over, cut, figure, "small sizes", ("symbol", OURS), small)
            yield Claim("small sizes", f"symbol's cut in {what} latency", paper, "%", ours)

    def _levels(self, label: str) -> list[int]:
        levels = sorted({point[label] for point, _ in self._runs if label in point})
        if not levels:
            raise KeyError(label)
        return levels

    def _slowdowns(self, place: int) -> list[float]:
        free, get = self._levels("free SMs"), partial(self.get, "mean_ms", "partial")
        return [
            get(name, direction=way, **{"free SMs": free[place]})
            / get(name, direction=way, **{"free SMs": free[-1]})
            for name in SYSTEMS
            for way in WAYS
        ]

    def _change(self, study: str, label: str, policy: str, way: str, pick: Any) -> float:
        """The gain in throughput from the first level to what `pick` makes of the others."""
        get = partial(self.get, "frames_per_s", study, policy, direction=way)
        first, *others = (get(**{label: level}) for level in self._levels(label))
        return gain(pick(others), first)

    def _studies(self) -> Iterator[Claim]:
        where = "partial parallelism"
        half = "half the SMs held: worst slowdown"
        yield Claim(where, half, 7.3, "%", lambda: gain(max(self._slowdowns(-2)), 1))
        one = "one SM free: least slowdown"
        yield Claim(where, one, 10, "x", lambda: min(self._slowdowns(0)), ">")
        for study, label, what, policy, pick, values in (
            ("fragmented", SPLIT, "split 7:7", "frame", _last, (34.1, 30.6)),
            ("fragmented", SPLIT, "best split", "symbol", max, (25.1, 65.1)),
            ("fragmented", SPLIT, "mean split", "task", fmean, (-48.2, -52.2)),
            ("delayed", "foreign kernels", "100 foreign kernels", "frame", _last, (-23.5, -30.9)),
            ("delayed", "foreign kernels", "100 foreign kernels", "task", _last, (-60.0, -74.7)),
        ):
            for (way, short), paper in zip(WAYS.items(), values, strict=True):
                ours = partial(self._change, study, label, policy, way, pick)
                text = f"{policy}, {what}: {short} throughput"
                yield Claim(f"{study} parallelism", text, paper, "%", ours)

    def _pools(self) -> Iterator[Claim]:
        rate = partial(self.get, "frames_per_s", WITHOUT_DEADLINE, rus=8)
        latency = partial(self.get, "mean_ms", "mixed pool", OURS, direction="up")

        def most() -> float:
            return max(
                rate(OURS, direction=w) / rate(n, direction=w) for n in SYSTEMS for w in WAYS
            )

        def by_type() -> float:
            return cut(latency(devices="sim:a100x2"), latency(devices="sim:v100x2"))

        yield Claim("scaling", "8 RUs: most throughput over a baseline's", 4, "x", most)
        yield Claim("mixed pool", "two A100s against two V100s: latency cut", 27.2, "%", by_type)


def _last(values: Sequence[float]) -> float:
    return values[-1]


def _known(claim: Claim) -> float | None:
    try:
        return claim.ours()
    except (LookupError, ZeroDivisionError):
        return None


def paper_claims(runs: Sequence[Run]) -> list[dict[str, Any]]:
    """A row for each of the paper's results.

    `release` and `fair` are our figures with the baselines in each form, or null if no run gives
    one.
    """
    both = zip(Results(runs, RELEASE).claims(), Results(runs, "").claims(), strict=True)
    return [
        {name: getattr(fair, name) for name in ("where", "what", "paper", "limit", "unit")}
        | {"release": _known(release), "fair": _known(fair)}
        for release, fair in both
    ]


def claim_table(claims: Sequence[Mapping[str, Any]], clock: str) -> TextTable:
    headings = "in the paper", "result", "unit", "paper", "release's baselines", "fair baselines"
    rows = [
        [
            *(claim[name] for name in ("where", "what", "unit")),
            f"{claim['limit']} {claim['paper']:g}".strip(),
            *(text_of(claim[name], ".1f") for name in ("release", "fair")),
        ]
        for claim in claims
    ]
    return TextTable(f"the paper's results, and ours ({clock})", headings, rows)
