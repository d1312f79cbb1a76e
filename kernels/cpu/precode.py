"""From code bits to each antenna's spectrum, as in `reference.blocks` and `reference.mimo`."""

from dataclasses import dataclass
from functools import partial

from megastation.kernels.cpu.encoder import SLICE
from megastation.kernels.cpu.fft import FULL_SCALE
from megastation.kernels.cpu.matrices import Complex, Matrix
from megastation.kernels.cpu.qam import Qam
from megastation.kernels.cpu.shape import HEADER, Axis, Shape
from megastation.kernels.cpu.vectors import (
    F32,
    I32,
    Code,
    Floats,
    Index,
    Octets,
    Pointer,
    Rest,
    Value,
    Variable,
)
from megastation.kernels.cpu.weights import Weights
from megastation.kernels.reference.headroom import Spare
from megastation.kernels.reference.ofdm import LOUDEST_RMS


def point_axis(users: int) -> Axis:
    """The users' points are [subcarrier][user], with one of the encoder's slices in a panel."""
    return Axis(users, SLICE)


@dataclass(frozen=True)
class Modulate:
    qam: Qam
    users: int

    def emit(
        self,
        code: Code,
        coded: Octets,
        result: Floats,
        pilots: Floats,
        slice_bytes: Value,
        subcarriers: Value,
        spacing: Value,
    ) -> None:
        """Every `spacing`-th subcarrier, from the first on, takes its row of `pilots`."""
        axis, bits = point_axis(self.users), self.qam.bits
        points, known = axis.matrix(result), axis.matrix(pilots)
        step = code.constant(self.qam.step, F32, SLICE)
        own_bit = code.constant([1 << lane for lane in range(SLICE)], I32, SLICE)
        for run in code.loop((subcarriers + spacing - 1) // spacing):
            pilot = run * spacing
            for panel in code.loop(axis.panels):
                known.load(pilot, panel).store(points.place(pilot, panel))
                for subcarrier in code.loop((pilot + spacing).min(subcarriers), pilot + 1):
                    label = coded + panel * slice_bytes + (subcarrier - run - 1) * bits
                    ones = [
                        (label[bit].spread(4 * SLICE).view(I32, SLICE) & own_bit).differs(0)
                        for bit in range(bits)
                    ]
                    point = Complex(*(self.qam.level(ones[part::2], step) for part in (0, 1)))
                    point.store(points.place(subcarrier, panel))


@dataclass(frozen=True)
class Precode:
    """Writes a count of singular groups, then [subcarrier][antenna] and a row of zeros."""

    weights: Weights

    def emit(self, code: Code, points: Floats, result: Floats, count: Value, parts: Rest) -> None:
        shape, antennas = self.weights.shape, self.weights.shape.antennas
        spectrum = antennas.matrix(result + HEADER // 4)

        def point(rows: Matrix, user: Value, n: int) -> Complex:
            return rows.spread(n, user, antennas.lanes)

        for group, start in self.weights.walk(code, parts, count, shape.groups):
            for offset, size in shape.group_tiles(code):
                first = group * shape.group_size + offset
                factor = partial(point, point_axis(shape.users.count).matrix(points).below(first))
                for panel in code.loop(antennas.panels):
                    rows = self.weights.precoder(start, panel)
                    sums = rows.fast_times(shape.machine, 0, shape.users.count, size, factor)
                    for n, total in enumerate(sums):
                        total.store(
                            spectrum.below(group * shape.group_rows + offset).place(n, panel)
                        )
        spectrum.place(shape.spectrum_rows).clear_bytes(4 * antennas.pitch)
        result.view(I32)[0] = self.weights.singular_groups(code, parts, count)


@dataclass(frozen=True)
class BackOff:
    """Scales a result of `Precode` by `mimo.backoff`."""

    weights: Weights
    first_group: int
    spare: Spare

    def emit(self, code: Code, result: Floats, count: Value, parts: Rest) -> None:
        shape, antennas = self.weights.shape, self.weights.shape.antennas
        limit, zero = LOUDEST_RMS * FULL_SCALE, code.constant(0, F32, antennas.lanes)
        loudest = Variable(code.constant(limit, F32))
        for panel in code.loop(antennas.panels):
            spread, pulse = Variable(zero), Variable(zero)
            for group, start in self.weights.walk(
                code, parts, count, shape.groups, self.first_group
            ):
                re, im = Variable(zero), Variable(zero)
                for user in code.loop(shape.users.count):
                    weight = self.weights.precoder(start, panel).load(user)
                    spread.value += weight.power()
                    re.value, im.value = re.value + weight.re, im.value + weight.im
                past = ((group + 1) * shape.group_size - self.spare.first).to(F32)
                spares = past.clip(0, shape.group_size).spread(antennas.lanes)
                pulse.value += spares * Complex(re.value, im.value).power().intrinsic("sqrt")
            rms = (spread.value * shape.group_size).intrinsic("sqrt")
            levels = rms.plus_product(pulse.value, self.spare.weight)
            for lane in range(antennas.lanes):
                loudest.value = loudest.value.max(levels.lane(lane))
        with code.when(loudest.value > limit):
            gain = (limit / loudest.value).spread(antennas.lanes)
            spectrum = antennas.matrix(result + HEADER // 4)
            for row in code.loop(shape.spectrum_rows):
                for panel in code.loop(antennas.panels):
                    (spectrum.load(row, panel) * gain).store(spectrum.place(row, panel))


@dataclass(frozen=True)
class Calibrate:
    """Multiplies a result of `Precode` by complex64 [subcarrier][antenna]."""

    shape: Shape

    def emit(self, code: Code, result: Floats, gains: Floats) -> None:
        shape, antennas = self.shape, self.shape.antennas
        spectrum = antennas.matrix(result + HEADER // 4)
        whole, rest = divmod(antennas.count, antennas.lanes)

        def scale(row: Value, own: Pointer, first: Index, count: int) -> None:
            pairs = (own + 2 * first).load(2 * count)
            gain = Complex(*(pairs.shuffle(range(part, 2 * count, 2)) for part in (0, 1)))
            spectrum.put(row, first, spectrum.piece(row, first, count) * gain)

        for subcarrier in code.loop(shape.groups * shape.group_size):
            row = subcarrier // shape.group_size * shape.group_rows + subcarrier % shape.group_size
            own = gains + subcarrier * (2 * antennas.count)
            for panel in code.loop(whole):
                scale(row, own, panel * antennas.lanes, antennas.lanes)
            if rest:
                scale(row, own, whole * antennas.lanes, rest)


@dataclass(frozen=True)
class Pad:
    """Puts the zeros and the cyclic prefix around each antenna's samples. Sizes are in bytes."""

    def emit(
        self,
        code: Code,
        samples: Octets,
        antennas: Value,
        before: Value,
        prefix: Value,
        body: Value,
        after: Value,
    ) -> None:
        for antenna in code.loop(antennas):
            start = samples + antenna * (before + prefix + body + after)
            start.clear_bytes(before)
            (start + before).copy_bytes(start + before + body, prefix)
            (start + before + prefix + body).clear_bytes(after)
