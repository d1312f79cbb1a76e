"""Each group's equaliser and precoder, from the channel estimates. Lanes are users.

With G = H'H and a diagonal loading D, the weights are W = (G + D)^-1 H', so W H = I - (G + D)^-1 D
gives each user's gain and interference at no cost. D is zero for ZF and the noise for MMSE. A user
who is silent, or whose channel the earlier users span, is loaded so heavily as to drop out.

`reference.mimo` has the signal model, and `weights` the layout of the result.

Where the survey found a noisy antenna or interference, all this is done on a whitened channel.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from megastation.kernels.cell import Beamformer
from megastation.kernels.cpu import probes
from megastation.kernels.cpu.fft import FULL_SCALE
from megastation.kernels.cpu.matrices import Complex, Matrix, lane_numbers, transpose_complex
from megastation.kernels.cpu.probes import NO_PROBES, Probes
from megastation.kernels.cpu.vectors import (
    F32,
    I8,
    I32,
    Code,
    Floats,
    Ints,
    Pointer,
    Rest,
    Value,
    Variable,
)
from megastation.kernels.cpu.weights import Weights
from megastation.kernels.interface import SUMMED, round_up

DEPENDENT_BELOW = 1e-5  # the share of a user's power outside the others' span that float32 needs
SILENT_BELOW = 1e-4  # of the strongest user's power, if it is no more than noise as well
UNHEARD_VARIANCE = 1e6


@dataclass(frozen=True)
class GroupWorkspace:
    """The working memory for one group. `Beamform.workspace_bytes` is its size."""

    channel: Matrix  # the conjugate of H: [antenna][user]
    gram: Matrix  # the transpose of G, and then of its inverse
    loading: Pointer  # [user]
    dropped: Pointer  # [user], 1 or 0
    served: Pointer  # likewise
    equaliser: Pointer  # for a cell that keeps only the precoder


class BeamformArguments(NamedTuple):
    result: Floats
    work: Floats  # it starts with the survey's `Findings`
    guard_rows: Ints
    first: Value
    stop: Value
    counted: Value  # the groups that `Sounded`'s sums are over
    dc_group: Value
    fft_size: Value
    estimates: Rest  # and then who is served, if the cell `selects`


@dataclass(frozen=True)
class Beamform:
    weights: Weights
    probes: Probes
    beamformer: Beamformer
    selects: bool

    @property
    def _sizes(self) -> list[int]:
        antennas, users = self.weights.shape.antennas, self.weights.shape.users
        per_user = round_up(4 * users.padded)
        matrices = users.bytes(antennas.padded), users.bytes(users.padded)
        vectors = per_user, per_user, per_user, round_up(4 * self.weights.equaliser_floats)
        return [self.probes.workspace_bytes, *matrices, *vectors]

    @property
    def workspace_bytes(self) -> int:
        return sum(self._sizes)

    def emit(self, code: Code, on: BeamformArguments) -> None:
        weights, shape, users = self.weights, self.weights.shape, self.weights.shape.users
        channel, gram, *vectors = (on.work + sum(self._sizes[:i]) // 4 for i in range(1, 7))
        scratch = GroupWorkspace(users.matrix(channel), users.matrix(gram), *vectors)
        found, singular = self.probes.findings(on.work), Variable(code.constant(0, I32))
        noise, kind = found.numbers[probes.NOISE], code.index(on.work.view(I32)[probes.KIND])
        whitens = kind.differs(NO_PROBES) | (found.numbers[probes.IS_SCALED] > 0)
        # Every user's estimate brings its own noise, besides the data symbol's.
        usual, probed = noise * (1 + found.numbers[probes.ESTIMATES]), Variable(code.index(-1))
        scratch.served.clear_bytes(4 * users.padded)
        for user in code.loop(users.count):
            served = on.estimates.follow(shape.pilots, I8)[user] if self.selects else user.like(1)
            scratch.served[user] = served.differs(0).select(noise.like(1), 0)
        for group in code.loop(on.stop, on.first):
            out = weights.group(on.result, group - on.first)
            equaliser = out if weights.has_equaliser else scratch.equaliser
            self._gather(code, scratch, on.estimates, group)
            with code.when(whitens):
                source = self.probes.source(kind, group)
                with code.when(kind.differs(NO_PROBES) & source.differs(probed.value)):
                    self.probes.gather(code, found, on.estimates, on.guard_rows, kind, source)
                    self.probes.factorise(code, found, kind)
                    probed.value = source
                for panel in code.loop(users.panels):
                    own = users.matrix(scratch.channel.place(0, panel))
                    self.probes.whiten(code, found, kind, own, backwards=False)
            self._form_gram(code, scratch)
            singular.value += self._invert(code, scratch, noise).to(I32)
            total = usual + group.equals(on.dc_group).select(found.numbers[probes.LEAK_ERROR], 0)
            share = (group < on.counted).select(1 / on.counted.to(F32), 0).spread(users.lanes)
            peak = Variable(code.constant(0, F32, users.lanes))
            for panel in code.loop(users.panels):
                rows = weights.equaliser(equaliser, panel)
                largest, *parts = self._weigh(code, scratch, panel, rows, noise, total, usual)
                for row, part in zip(range(SUMMED), parts, strict=True):
                    place = weights.sounding(on.result) + row * users.padded + panel * users.lanes
                    place.store(place.load(users.lanes).plus_product(part, share))
                strongest = Variable(largest)
                with code.when(whitens):
                    self.probes.whiten(code, found, kind, rows, backwards=True)
                    strongest.value = largest.like(0)
                    for antenna in code.loop(shape.antennas.count):
                        strongest.value = strongest.value.max(rows.load(antenna).power())
                unbias = rows.load(shape.antennas.count).re
                peak.value = peak.value.max(strongest.value * unbias * unbias)
            if weights.has_precoder:
                self._form_precoder(code, equaliser, out, peak.value, on.fft_size)
        on.result.view(I32)[0] = singular.value

    def _gather(
        self, code: Code, scratch: GroupWorkspace, estimates: Pointer, group: Value
    ) -> None:
        antennas, users = self.weights.shape.antennas, self.weights.shape.users
        side = min(antennas.lanes, users.lanes)
        for square in code.loop(users.padded // side):
            numbers = ((square * side + i).min(users.count - 1) for i in range(side))
            rows = [self.probes.layout.user(estimates, group, user) for user in numbers]
            served = (scratch.served + square * side).load(side) > 0
            for first in (i * side for i in code.loop(-(-antennas.count // side))):
                pieces = [row.piece(0, first, side) for row in rows]
                for i, column in enumerate(transpose_complex(pieces)):
                    scratch.channel.put(first + i, square * side, column.conjugate().where(served))

    def _form_gram(self, code: Code, scratch: GroupWorkspace) -> None:
        shape, channel = self.weights.shape, scratch.channel
        users = shape.users

        def factor(first: Value, antenna: Value, n: int) -> Complex:
            place = channel.entry(antenna, first) + n
            return Complex.spread(place, users.lanes, users.lanes).conjugate()

        size = min(shape.machine.sums, users.lanes)  # a tile stays within a panel
        for panel in code.loop(users.panels):
            rows = ((panel + 1) * users.lanes).min(users.count)
            for first in (i * size for i in code.loop((rows + (size - 1)) // size)):
                sums = channel.times(panel, shape.antennas.count, size, partial(factor, first))
                for n, total in enumerate(sums):
                    total.store(scratch.gram.place(first + n, panel))
            self._mirror(code, scratch.gram, panel)

    def _mirror(self, code: Code, gram: Matrix, panel: Value) -> None:
        """Copy what a panel has above the diagonal to its conjugate places below."""
        lanes, below = gram.lanes, gram.below(panel * gram.lanes)
        for square in code.loop(panel + 1):
            above = [gram.below(square * lanes).load(i, panel) for i in range(lanes)]
            for i, image in enumerate(transpose_complex(above)):
                row = (panel * lanes + i).to(F32).spread(lanes)
                is_below = lane_numbers(code, square, lanes) < row
                image.conjugate().where(is_below, above[i]).store(below.place(i, square))

    def _invert(self, code: Code, scratch: GroupWorkspace, noise: Value) -> Value:
        """Invert in place by Gauss-Jordan, with no need to swap. Returns if G was singular."""
        shape, gram = self.weights.shape, scratch.gram
        antennas, users = shape.antennas.count, shape.users.count
        # The power of an estimate that holds only noise rarely exceeds this.
        noise_bound = noise * (antennas + 4 * antennas**0.5)
        strongest, singular = Variable(noise.like(0)), Variable(code.index(0) > 0)
        for user in code.loop(users):
            scratch.loading[user] = gram.entry(user, user)[0]  # its power, until it is the pivot
            strongest.value = strongest.value.max(scratch.loading[user])
        silence = noise_bound.min(strongest.value * SILENT_BELOW)
        for user in code.loop(users):
            power, pivot = scratch.loading[user], gram.entry(user, user)[0]
            loading = noise if self.beamformer == "MMSE" else noise.like(0)
            sound = (power > silence) & (pivot + loading > power * DEPENDENT_BELOW)
            singular.value |= ~sound & (scratch.served[user] > 0)
            scratch.dropped[user] = sound.select(noise.like(0), 1)
            scratch.loading[user] = sound.select(loading, strongest.value + noise_bound)
            if self.beamformer != "MRC":
                self._eliminate(code, gram, user, 1 / (pivot + scratch.loading[user]))
        return singular.value

    def _eliminate(self, code: Code, gram: Matrix, user: Value, reciprocal: Value) -> None:
        users = self.weights.shape.users
        here, scale = user.to(F32).spread(users.lanes), reciprocal.spread(users.lanes)
        others = [lane_numbers(code, p, users.lanes).differs(here) for p in range(users.panels)]
        pivots = [gram.load(user, p).where(other, 1) * scale for p, other in enumerate(others)]
        for row in code.loop(users.count):
            factor = -gram.spread(row, user, users.lanes)
            for p, (other, pivot) in enumerate(zip(others, pivots, strict=True)):
                gram.load(row, p).where(other).plus_product(pivot, factor).store(gram.place(row, p))
        for p, pivot in enumerate(pivots):
            pivot.store(gram.place(user, p))

    def _weigh(
        self, code: Code, scratch: GroupWorkspace, panel: Value, out: Matrix, *noises: Value
    ) -> list[Value]:
        """Write one panel of the equaliser. Return its largest powers, and `Sounded`'s sums.

        `noises` are three powers: one symbol's noise, all the error that these weights see, and
        that error in a group with no DC leakage.
        """
        noise, total, usual = (each.spread(out.lanes) for each in noises)
        shape = self.weights.shape
        antennas, users = shape.antennas, shape.users
        zero = code.constant(0, F32, users.lanes)
        energy, peak = Variable(zero), Variable(zero)

        def factor(channel: Matrix, user: Value, n: int) -> Complex:
            return channel.spread(n, user, users.lanes)

        for first, size in code.tiles(antennas.count, shape.machine.fast_sums, shape.machine.sums):
            channel = scratch.channel.below(first)
            if self.beamformer == "MRC":
                rows = [channel.load(n, panel) for n in range(size)]
            else:
                rows = scratch.gram.fast_times(
                    shape.machine, panel, users.count, size, partial(factor, channel)
                )
            for n, row in enumerate(rows):
                row.store(out.place(first + n))
                energy.value += row.power()
                peak.value = peak.value.max(row.power())

        gain, leak = self._response(code, scratch, panel)
        dropped = (scratch.dropped + panel * users.lanes).load(users.lanes)
        exists = lane_numbers(code, panel, users.lanes) < users.count
        heard = exists & dropped.equals(0) & (gain > 0)
        unbias = heard.select(1 / gain, 0)
        error = leak.plus_product(energy.value, total)
        variance = heard.select((error * unbias * unbias).min(UNHEARD_VARIANCE), UNHEARD_VARIANCE)
        Complex(unbias, variance).store(out.place(antennas.count))
        heard = variance < UNHEARD_VARIANCE
        parts = energy.value * noise, leak.plus_product(energy.value, total - usual)
        white, others = (heard.select(part * unbias * unbias, 0) for part in parts)
        return [peak.value, white, others, heard.select(zero, 1)]

    def _response(self, code: Code, scratch: GroupWorkspace, panel: Value) -> tuple[Value, Value]:
        """From W H: each user's own gain, and the power that reaches it from the others."""
        users = self.weights.shape.users
        zero, numbers = code.constant(0, F32, users.lanes), lane_numbers(code, panel, users.lanes)
        own, leak = Variable(zero), Variable(zero)
        for other in code.loop(users.count):
            response = scratch.gram.load(other, panel)
            if self.beamformer != "MRC":
                response *= scratch.loading[other].spread(users.lanes)
            is_own = numbers.equals(other.to(F32).spread(users.lanes))
            own.value = is_own.select(response.re, own.value)
            leak.value = is_own.select(leak.value, leak.value + response.power())
        return own.value if self.beamformer == "MRC" else 1 - own.value, leak.value

    def _form_precoder(
        self, code: Code, equaliser: Pointer, out: Pointer, peaks: Value, fft_size: Value
    ) -> None:
        """Write the precoder: unbiased weights, transposed, over their peak, scaled for iFFT."""
        weights, antennas, users = (
            self.weights,
            self.weights.shape.antennas,
            self.weights.shape.users,
        )
        side, peak = min(antennas.lanes, users.lanes), peaks.lane(0)
        for lane in range(1, users.lanes):
            peak = peak.max(peaks.lane(lane))
        scale = (peak > 0).select(FULL_SCALE / (peak.intrinsic("sqrt") * fft_size.to(F32)), 0)
        for user in (i * side for i in code.loop(-(-users.count // side))):
            source, column = weights.equaliser(equaliser, user // users.lanes), user % users.lanes
            factor = source.piece(antennas.count, column, side).re * scale.spread(side)
            for antenna in (i * side for i in code.loop(antennas.padded // side)):
                rows = [(antenna + i).min(antennas.count - 1) for i in range(side)]
                square = [source.piece(row, column, side) * factor for row in rows]
                target = weights.precoder(out, antenna // antennas.lanes)
                for i, piece in enumerate(transpose_complex(square)):
                    target.put(user + i, antenna % antennas.lanes, piece)
