"""Equalising, fused with demapping or with measuring phase. Lanes are users."""

from dataclasses import dataclass

from megastation.kernels.cpu.decoder import SoftBits
from megastation.kernels.cpu.fft import HEARD_SCALE
from megastation.kernels.cpu.matrices import Complex, Matrix
from megastation.kernels.cpu.min_sum import LLR_CLIP
from megastation.kernels.cpu.products import Products
from megastation.kernels.cpu.qam import Qam
from megastation.kernels.cpu.shape import Axis
from megastation.kernels.cpu.vectors import (
    F32,
    I8,
    I32,
    Code,
    Floats,
    Octets,
    Pointer,
    Rest,
    Value,
    join,
)
from megastation.kernels.verdict import LLR_SCALE

# Silence lands on the inner points of a QAM, which reads as the all-zero code word.
LEAST_POWER = 0.1


@dataclass(frozen=True)
class MeasurePhase:
    """Writes one row: for each user, a number whose angle is its phase in a user-pilot symbol."""

    products: Products

    def emit(
        self,
        code: Code,
        spectrum: Floats,
        result: Floats,
        pilots: Floats,
        count: Value,
        parts: Rest,
    ) -> None:
        weights = self.products.weights
        users = weights.shape.users
        sent, sums = users.matrix(pilots), users.matrix(result)
        result.clear_bytes(4 * users.pitch)
        for group, start in weights.walk(code, parts, count, weights.shape.groups):
            for panel, present in self.products.panels(code):
                rows = weights.equaliser(start, panel)
                for first, points in self.products.tiles(code, rows, present, spectrum, group):
                    total = sums.load(0, panel)
                    for n, point in enumerate(points):
                        size = point.power().intrinsic("sqrt")
                        unit = point * (size > 0).select(1 / size, 0)
                        total = total.plus_product(unit, sent.load(first + n, panel).conjugate())
                    total.store(sums.place(0, panel))


@dataclass(frozen=True)
class TrackPhase:
    """Writes the row of factors that undo each user's drift in the `index`-th U symbol."""

    users: Axis

    def emit(
        self, code: Code, first: Floats, last: Floats, result: Floats, index: Value, span: Value
    ) -> None:
        users = self.users
        for user in code.loop(users.padded):
            places = (users.matrix(row).entry(0, user) for row in (first, last))
            before, after = (Complex(place[0], place[users.lanes]) for place in places)
            turn = after * before.conjugate()
            start, drift = (code.call("atan2f", F32, z.im, z.re) for z in (before, turn))
            angle = -start.plus_product(drift, index.to(F32) / span.to(F32))
            factor = Complex(code.call("cosf", F32, angle), code.call("sinf", F32, angle))
            users.matrix(result).put(0, user, factor)


@dataclass(frozen=True)
class Demodulate:
    products: Products
    groups: int  # the others carry only padding
    qam: Qam
    soft: SoftBits
    steepest: float  # the most that an LLR may rise in one step of the constellation
    tracked: bool
    keep_symbols: bool

    @property
    def workspace_bytes(self) -> int:
        return self.products.weights.shape.users.bytes(3)

    def emit(
        self,
        code: Code,
        spectrum: Floats,
        summary: Floats,
        heard: Octets,
        soft: Octets,
        symbols: Floats,
        work: Floats,
        count: Value,
        parts: Rest,
    ) -> None:
        """`work` starts with the result of `TrackPhase`, if the cell is tracked."""
        weights = self.products.weights
        shape, users, step = weights.shape, weights.shape.users, self.qam.step
        turns, totals = users.matrix(work), users.matrix(work).below(1)
        totals.start.clear_bytes(2 * 4 * users.pitch)
        for group, start in weights.walk(code, parts, count, self.groups):
            for panel, present in self.products.panels(code):
                rows = weights.equaliser(start, panel)
                tail = rows.load(shape.antennas.count)
                unbias, variance = tail.re * (1 / HEARD_SCALE / step), tail.im
                slope = (LLR_SCALE * 4 * step**2 / variance).min(self.steepest)
                totals.place(1, panel).store(totals.load(1, panel).re + variance)
                for first, sums in self.products.tiles(code, rows, present, spectrum, group):
                    scale = turns.load(0, panel) * unbias if self.tracked else unbias
                    points = [total * scale for total in sums]
                    margins = self._demap(points, totals.place(0, panel))
                    self._store_soft(soft, panel, first * self.qam.bits, margins, slope)
                    for n, point in enumerate(points if self.keep_symbols else []):
                        (point * step).store(users.matrix(symbols).place(first + n, panel))
        self._summarise(code, totals, summary, heard)
        summary.view(I32)[3 * users.count] = weights.singular_groups(code, parts, count)

    def _demap(self, points: list[Complex], totals: Pointer) -> list[Value]:
        """Every bit's margin. The points' squared errors and powers are added to `totals`."""
        before = Complex.load(totals, self.products.weights.shape.users.lanes)
        errors, power, margins = before.re, before.im, []
        for point in points:
            axes = []
            for level in (point.re, point.im):
                bits, error = self.qam.margins(level)
                errors, power = errors.plus_product(error, error), power.plus_product(level, level)
                axes.append(bits)
            margins += [bit for pair in zip(*axes, strict=True) for bit in pair]
        Complex(errors, power).store(totals)
        return margins

    def _store_soft(
        self, soft: Pointer, panel: Value, bit: Value, margins: list[Value], slope: Value
    ) -> None:
        lanes, batch = slope.lanes, self.soft.batch
        for i in range(0, len(margins), 4):
            wide = join([margin.scaled_to_integer(slope) for margin in margins[i : i + 4]])
            # Only a clip to int8's own range compiles to saturating packs.
            llrs = wide.clip(-128, 127).to(I8).clip(-LLR_CLIP, LLR_CLIP)
            for first in range(0, lanes, batch):
                own = [n for n in range(llrs.lanes) if first <= n % lanes < first + batch]
                start = (panel * (lanes // batch) + first // batch) * self.soft.batch_bytes
                (soft + start + bit * batch + i * batch).store(llrs.shuffle(own))

    def _summarise(self, code: Code, totals: Matrix, summary: Pointer, heard: Pointer) -> None:
        shape = self.products.weights.shape
        users = shape.users
        mean = self.qam.step**2 / (self.groups * shape.group_size)
        for user in code.loop(users.count):
            summary[user] = totals.entry(0, user)[0] * mean
            summary[users.count + user] = totals.entry(1, user)[0] / self.groups
            power = totals.entry(0, user)[users.lanes] * mean
            summary[2 * users.count + user] = power
            heard[user] = (power > (LEAST_POWER if self.qam.bits > 2 else 0)).to(I8)
