"""`Demodulate` for one or two users with a channel for each subcarrier. Lanes are subcarriers.

Users alone would fill a quarter of the narrowest vector. Both kernels give the same soft bits.
"""

from dataclasses import dataclass
from functools import partial

from megastation.kernels.cpu.equalise import Demodulate
from megastation.kernels.cpu.fft import HEARD_SCALE
from megastation.kernels.cpu.matrices import Complex, Matrix, lane_numbers, three_product_sums
from megastation.kernels.cpu.min_sum import LLR_CLIP
from megastation.kernels.cpu.products import Products
from megastation.kernels.cpu.spectrum import ByAntenna
from megastation.kernels.cpu.vectors import (
    F32,
    I8,
    I32,
    Code,
    Floats,
    Index,
    Octets,
    Pointer,
    Rest,
    Value,
    Variable,
    join,
)
from megastation.kernels.verdict import LLR_SCALE

LANES = 8  # whatever the machine's width, so that every width sums in the same order
MOST_USERS = 2


def suits(products: Products, parts: int) -> bool:
    shape = products.weights.shape
    return (
        isinstance(products.spectrum, ByAntenna)
        and shape.users.count <= MOST_USERS
        and (shape.group_size, shape.groups % LANES, parts) == (1, 0, 1)
    )


@dataclass(frozen=True)
class DemodulateAcross(Demodulate):
    """It keeps no symbols."""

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
        weights, layout, step = self.products.weights, self.products.spectrum, self.qam.step
        assert isinstance(layout, ByAntenna)
        users, antennas = weights.shape.users, weights.shape.antennas.count
        turns, totals = users.matrix(work), users.matrix(work).below(1)
        zero = code.constant(0, F32, LANES)
        sums = [[Variable(zero) for _ in range(3)] for _ in range(users.count)]
        for vector in code.loop(-(-self.groups // LANES)):
            first = vector * LANES
            carries = lane_numbers(code, vector, LANES) < self.groups
            rows = weights.equaliser(weights.group(parts.follow(0, F32), first), 0)
            samples = partial(layout.neighbours, spectrum + first, LANES)
            weight, llrs = partial(self._gather, rows), []
            for user, total in enumerate(
                three_product_sums(zero, antennas, users.count, samples, weight)
            ):
                tail = weight(antennas, user)
                unbias, variance = tail.re * (1 / HEARD_SCALE / step), tail.im
                slope = (LLR_SCALE * 4 * step**2 / variance).min(self.steepest)
                point = total * (turns.spread(0, user, LANES) * unbias if self.tracked else unbias)
                (i_bits, i_error), (q_bits, q_error) = map(self.qam.margins, (point.re, point.im))
                margins = (bit for pair in zip(i_bits, q_bits, strict=True) for bit in pair)
                llrs.append([margin.scaled_to_integer(slope) for margin in margins])
                terms = Complex(i_error, q_error).power(), point.power(), variance
                for running, term in zip(sums[user], terms, strict=True):
                    running.value += carries.select(term, 0)
            self._store_across(soft, first, llrs)
        for user, running_sums in enumerate(sums):
            errors, power, variance = (_add_lanes(each.value) for each in running_sums)
            totals.put(0, user, Complex(errors, power))
            totals.entry(1, user)[0] = variance
        self._summarise(code, totals, summary, heard)
        summary.view(I32)[3 * users.count] = weights.singular_groups(code, parts, count)

    def _gather(self, rows: Matrix, row: Index, user: int) -> Complex:
        """One entry of each of the next subcarriers' weights."""
        place, pitch = rows.place(row) + user, self.products.weights.group_floats
        return Complex(
            *(
                join([(place + part + n * pitch).load(1) for n in range(LANES)])
                for part in (0, rows.lanes)
            )
        )

    def _store_across(self, soft: Pointer, first: Value, llrs: list[list[Value]]) -> None:
        """From [user][bit]. A batch's spare blocks repeat its last user."""
        bits, batch = self.qam.bits, self.soft.batch
        for start in range(0, len(llrs), batch):
            own = llrs[start : start + batch]
            vectors = [vector for user in own for vector in user]
            vectors += vectors[: (1 << (len(vectors) - 1).bit_length()) - len(vectors)]
            counts = join(vectors).clip(-128, 127).to(I8).clip(-LLR_CLIP, LLR_CLIP)
            order = [
                (min(block, len(own) - 1) * bits + bit) * LANES + lane
                for lane in range(LANES)
                for bit in range(bits)
                for block in range(batch)
            ]
            place = soft + start // batch * self.soft.batch_bytes + first * (bits * batch)
            place.store(counts.shuffle(order))


def _add_lanes(vector: Value) -> Value:
    return sum((vector.lane(n) for n in range(1, vector.lanes)), vector.lane(0))
