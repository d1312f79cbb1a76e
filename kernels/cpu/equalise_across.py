"""`Demodulate` for one or two users with a channel for each subcarrier. Lanes are subcarriers.

Users alone would fill a quarter of the narrowest vector. Both kernels give the same soft bits.
"""

from dataclasses import dataclass
from functools import partial

from megastation.kernels.cpu.equalise import Demodulate, EqualiseArguments
from megastation.kernels.cpu.fft import HEARD_SCALE
from megastation.kernels.cpu.matrices import Complex, Matrix, lane_numbers, three_product_sums
from megastation.kernels.cpu.min_sum import LLR_CLIP
from megastation.kernels.cpu.products import Products
from megastation.kernels.cpu.spectrum import ByAntenna
from megastation.kernels.cpu.track import TERMS, Points
from megastation.kernels.cpu.vectors import (
    F32,
    I8,
    Code,
    Index,
    Pointer,
    Value,
    Variable,
    join,
)
from megastation.kernels.reference.tracking import WEIGHT_FLOOR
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
    """`Demodulate` with subcarriers in the lanes. It cannot keep the equalised symbols."""

    @property
    def _vectors(self) -> int:
        return -(-self.groups // LANES)

    @property
    def _panel_floats(self) -> int:
        """The workspace floats: `LANES` for each of [vector][user][re, im, variance, weight]."""
        return 4 * LANES * self._vectors * self.products.weights.shape.users.count

    def _own(self, on: EqualiseArguments, vector: Value, user: Index) -> Pointer:
        start = on.work + self.tracker.workspace_floats
        return start + (vector * self.products.weights.shape.users.count + user) * (4 * LANES)

    def emit(self, code: Code, on: EqualiseArguments) -> None:
        weights, layout, step = self.products.weights, self.products.spectrum, self.qam.step
        assert isinstance(layout, ByAntenna)
        users, antennas = weights.shape.users, weights.shape.antennas.count
        zero = code.constant(0, F32, LANES)
        for vector in code.loop(self._vectors):
            carries = lane_numbers(code, vector, LANES) < self.groups
            rows = weights.equaliser(weights.group(on.parts.follow(0, F32), vector * LANES), 0)
            samples = partial(layout.neighbours, on.spectrum + vector * LANES, LANES)
            weight = partial(self._gather, rows)
            for user, total in enumerate(
                three_product_sums(zero, antennas, users.count, samples, weight)
            ):
                tail, own = weight(antennas, user), self._own(on, vector, user)
                (total * (tail.re * (1 / HEARD_SCALE / step))).store(own)
                trust = carries.select(1 / (tail.im + WEIGHT_FLOOR), 0)
                Complex(tail.im, trust).store(own + 2 * LANES)
        with code.when(self._has_leak(on)):
            for user in range(users.count):
                own = self._own(on, on.dc // LANES, user) + on.dc % LANES
                own[0] = own[LANES] = code.constant(0, F32)
        turns = self._track(code, on, code.index(0), self._across(code, on))
        self._demap_across(code, on, turns)
        self._finish(code, on)

    def _by_user(self, scalars: list[Value]) -> Value:
        """A vector with one user's scalar in each lane. Spare lanes repeat the last user."""
        lanes = range(self.tracker.lanes)
        return join([scalars[min(lane, len(scalars) - 1)].spread(1) for lane in lanes])

    def _across(self, code: Code, on: EqualiseArguments) -> Points:
        users, lanes = range(self.products.weights.shape.users.count), self.tracker.lanes

        def field(index: int, subcarrier: Value) -> Value:
            places = (self._own(on, subcarrier // LANES, user) for user in users)
            return self._by_user([place[subcarrier % LANES + index * LANES] for place in places])

        def add_up(turns: Matrix, result: Pointer, step: Value) -> Value:
            weights = code.local(F32, lanes)
            weights.store(code.constant(1, F32, lanes))
            result.clear_bytes(4 * TERMS * lanes)
            for user in code.loop(len(users)):
                sums = [Variable(code.constant(0, F32, LANES)) for _ in range(TERMS)]
                turn = turns.spread(0, user, LANES)
                trust = Variable(code.constant(0, F32, LANES))
                for vector in (i * step for i in code.loop((step + (self._vectors - 1)) // step)):
                    own = self._own(on, vector, user)
                    point, weight = Complex.load(own, LANES), (own + 3 * LANES).load(LANES)
                    self.tracker.terms(point * turn, weight, sums)
                    trust.value += weight
                weights[user] = _add_lanes(trust.value)
                for n, total in enumerate(sums):
                    result[user + n * lanes] = _add_lanes(total.value)
            return weights.load(lanes)

        def point(subcarrier: Value) -> Complex:
            return Complex(field(0, subcarrier), field(1, subcarrier))

        totals = [Variable(code.constant(0, F32, LANES)) for _ in users]
        for vector in code.loop(self._vectors):
            for user, total in enumerate(totals):
                total.value += (self._own(on, vector, user) + 3 * LANES).load(LANES)
        whole = self._by_user([_add_lanes(total.value) for total in totals])
        return Points(add_up, point, partial(field, 3), whole)

    def _demap_across(self, code: Code, on: EqualiseArguments, turns: Matrix) -> None:
        users, step = self.products.weights.shape.users, self.qam.step
        zero = code.constant(0, F32, LANES)
        sums = [[Variable(zero) for _ in range(3)] for _ in range(users.count)]
        for vector in code.loop(self._vectors):
            carries, llrs = lane_numbers(code, vector, LANES) < self.groups, []
            for user in range(users.count):
                own = self._own(on, vector, user)
                point = Complex.load(own, LANES) * turns.spread(0, user, LANES)
                variance = (own + 2 * LANES).load(LANES)
                slope = (LLR_SCALE * 4 * step**2 / variance).min(self.steepest)
                error, power = Variable(zero), Variable(zero)
                llrs.append(
                    [m.scaled_to_integer(slope) for m in self._demap([point], error, power)]
                )
                terms = error.value, variance, power.value
                for running, term in zip(sums[user], terms, strict=True):
                    running.value += carries.select(term, 0)
            self._store_across(on.soft, vector * LANES, llrs)
        totals = [self._by_user([_add_lanes(own[n].value) for own in sums]) for n in range(3)]
        self._report(code, on, code.index(0), 0, self._means(totals))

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
        """Store LLRs [user][bit]. A batch's spare blocks repeat its last user."""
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
