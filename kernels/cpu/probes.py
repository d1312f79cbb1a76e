"""A group's probes, and the whitening that they give, as `reference.survey`. Lanes are probes."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from megastation.kernels.cpu.estimate import EstimateLayout
from megastation.kernels.cpu.matrices import Complex, Matrix, lane_numbers
from megastation.kernels.cpu.vectors import F32, Code, Index, Pointer, Value, Variable
from megastation.kernels.interface import round_up
from megastation.kernels.reference.survey import PROBES, RESIDUAL_STRIDE

NO_PROBES, GUARD, IN_BAND = range(3)  # which ones show interference
NOISE, LOADING, KIND, ESTIMATES, IS_SCALED, LEAK_ERROR = range(6)  # places in `Findings.numbers`


class Findings(NamedTuple):
    """What the survey leaves in the workspace for the groups' weights, and space for probes."""

    numbers: Pointer
    turns: Pointer  # [probe][re, im]: the first users' phase rotation from one group to the next
    factors: Pointer  # [probe]: those of the whitening's steps
    scales: Pointer  # [antenna]
    probes: Matrix  # their conjugates: [antenna][probe]


def reflect(code: Code, vectors: Matrix, rows: int, probes: Matrix, n: Value, by: Value) -> None:
    """v -= by (v . conj(p)) p for the vectors in one panel's lanes, where p is the n-th probe."""
    lanes = vectors.lanes
    [overlap] = vectors.times(0, rows, 1, lambda row, _: probes.spread(row, n, lanes).conjugate())
    overlap = -overlap * by
    for row in code.loop(rows):
        moved = vectors.load(row).plus_product(overlap, probes.spread(row, n, lanes))
        moved.store(vectors.place(row))


@dataclass(frozen=True)
class Probes:
    layout: EstimateLayout
    guard_sets: int
    in_band: int  # probes for each group
    span: int  # of the second differences; 0 if they are a group's last rows instead
    first_spare: int  # among the rows of a group

    @property
    def workspace_bytes(self) -> int:
        antennas = self.layout.shape.antennas
        return 4 * (6 * PROBES + round_up(antennas.padded, 16) + 2 * PROBES * antennas.count)

    def findings(self, work: Pointer) -> Findings:
        scales = work + 6 * PROBES
        probes = scales + round_up(self.layout.shape.antennas.padded, 16)
        return Findings(
            work, work + PROBES, work + 3 * PROBES, scales, Matrix(probes, 2 * PROBES, PROBES)
        )

    def count(self, kind: Value) -> Value:
        return kind.equals(GUARD).select(kind.like(PROBES), self.in_band)

    def source(self, kind: Value, group: Value) -> Value:
        """Groups with the same number here have the same probes."""
        own = group
        if self.span:
            own = (group // self.span * self.span).min(self.layout.shape.groups - self.span)
        return kind.equals(GUARD).select(group % max(self.guard_sets, 1), own)

    def gather(
        self,
        code: Code,
        found: Findings,
        estimates: Pointer,
        guard_rows: Pointer,
        kind: Value,
        source: Value,
    ) -> None:
        layout, shape = self.layout, self.layout.shape
        last = layout.rows(estimates.follow(shape.pilots - 1, F32))
        found.probes.start.clear_bytes(4 * found.probes.pitch * shape.antennas.count)

        def entry(rows: Matrix, row: Index, antenna: Value) -> Complex:
            place = rows.entry(row, antenna)
            return Complex(place[0], place[rows.lanes])

        def put(antenna: Value, probe: Value, value: Complex) -> None:
            found.probes.put(antenna, probe, (value * found.scales[antenna]).conjugate())

        is_row = kind.equals(GUARD) if self.span else kind.differs(NO_PROBES)
        for probe in code.loop(self.count(kind)):
            with code.when(is_row):
                guard = guard_rows[kind.equals(GUARD).select(source * PROBES + probe, 0)]
                spare = source * layout.stride + self.first_spare + probe
                row = kind.equals(GUARD).select(code.index(guard), spare)
                for antenna in code.loop(shape.antennas.count):
                    put(antenna, probe, entry(last, row, antenna))
            if self.span:
                with code.when(~is_row):
                    user = probe % shape.users.count
                    first = source + probe // shape.users.count * RESIDUAL_STRIDE
                    rows = layout.user(estimates, first, user)
                    turn = Complex(found.turns[2 * user], found.turns[2 * user + 1])
                    for antenna in code.loop(shape.antennas.count):
                        low, middle, high = (
                            entry(rows, n * layout.stride, antenna) for n in range(3)
                        )
                        change = low * turn + high * turn.conjugate() - middle * 2
                        put(antenna, probe, change * (1 / math.sqrt(6)))

    def energies(self, code: Code, found: Findings) -> Pointer:
        """The energy of each gathered probe, as [probe]."""
        total, kept = Variable(code.constant(0, F32, PROBES)), code.local(F32, PROBES)
        for antenna in code.loop(self.layout.shape.antennas.count):
            total.value += found.probes.load(antenna).power()
        kept.store(total.value)
        return kept

    def reflect_later(self, code: Code, found: Findings, probe: Value, factor: Value) -> None:
        is_later = lane_numbers(code, 0, PROBES) > probe.to(F32).spread(PROBES)
        by, rows = is_later.select(factor.spread(PROBES), 0), self.layout.shape.antennas.count
        reflect(code, found.probes, rows, found.probes, probe, by)

    def factorise(self, code: Code, found: Findings, kind: Value) -> None:
        """Turn gathered probes into the steps of the whitening."""
        loading = found.numbers[LOADING]
        for probe in code.loop(self.count(kind)):
            root = (1 + self.energies(code, found)[probe] / loading).intrinsic("sqrt")
            found.factors[probe] = 1 / (loading * root * (root + 1))
            self.reflect_later(code, found, probe, found.factors[probe])

    def whiten(
        self, code: Code, found: Findings, kind: Value, vectors: Matrix, backwards: bool
    ) -> None:
        """Whiten one panel of the conjugate of H or, `backwards`, of the transpose of W."""
        antennas, count = self.layout.shape.antennas.count, self.count(kind)

        def scale() -> None:
            for antenna in code.loop(antennas):
                scaled = vectors.load(antenna) * found.scales[antenna].spread(vectors.lanes)
                scaled.store(vectors.place(antenna))

        if not backwards:
            scale()
        for step in code.loop(kind.equals(NO_PROBES).select(count.like(0), count)):
            probe = count - 1 - step if backwards else step
            by = found.factors[probe].spread(vectors.lanes)
            reflect(code, vectors, antennas, found.probes, probe, by)
        if backwards:
            scale()
