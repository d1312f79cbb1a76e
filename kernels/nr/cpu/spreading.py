"""`spreading.unspread`, with a lane for each symbol.

The length is known only at run time, so each pass of the inverse DFT takes its next factor.
"""

from dataclasses import dataclass
from typing import NamedTuple

from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.vectors import F32, Code, Floats, Pointer, Value, Variable
from megastation.kernels.nr.cpu.arithmetic import (
    Sum,
    counting,
    load_apart,
    spread,
    store_apart,
    turned,
    zero,
)
from megastation.kernels.nr.cpu.points import Users
from megastation.kernels.nr.cpu.rows import Row
from megastation.kernels.nr.cpu.tracking import WIDE, Heard, data_symbols

POINT = 2 * WIDE  # floats: [re, im][symbol]


class Buffers(NamedTuple):
    first: Floats  # [point]
    second: Floats
    turns: Floats  # [re, im][n]: exp(2 pi j n / the length)


@dataclass(frozen=True)
class Unspread:
    def emit(self, code: Code, users: Users, buffers: Buffers, heard: Heard) -> None:
        sums = code.local(F32, POINT)  # of each symbol's weights, and of its weighted variances
        for _, user in users.each(code):
            with code.when(user.is_spread > 0):
                self._weigh(code, user, heard, buffers.first, sums)
                points = self._transform(code, user.width, buffers, heard.unspread.pitch)
                self._write(code, user, heard, points, sums)

    @staticmethod
    def _weigh(code: Code, user: Row, heard: Heard, target: Pointer, sums: Pointer) -> None:
        target.clear_bytes(user.width * (4 * POINT))
        for symbol in data_symbols(code, user):
            weights, errors = zero(code), zero(code)
            for first, stop, rows, _ in heard.subcarriers(code, user):
                for subcarrier in code.loop(stop, first):
                    source = rows.at(user.rows[0], symbol, subcarrier)
                    weight = 1 / ((variance := source[rows.pitch * 2]) + 1)
                    place = target + (subcarrier - user.first) * POINT + symbol
                    store_apart(load_apart(source, rows.pitch, 0) * weight, place, WIDE)
                    weights.value += weight
                    errors.value += weight * variance
            sums[symbol], sums[symbol + WIDE] = weights.value, errors.value

    @staticmethod
    def _transform(code: Code, size: Value, buffers: Buffers, pitch: Value) -> Pointer:
        """Before a pass, point [k][i] is bin k of the transform of inputs i, i + rest, ..."""
        for first in (v * WIDE for v in code.loop((size + (WIDE - 1)) // WIDE)):
            angles = counting(code, WIDE, first).to(F32) / size.to(F32).spread(WIDE)
            store_apart(turned(angles), buffers.turns + first, pitch)
        left, passes = Variable(size), Variable(code.index(0))
        for _ in code.until(lambda: left.value.equals(1)):
            radix = code.index(5)
            for factor in 3, 2, 4:
                radix = (left.value % factor).equals(0).select(code.index(factor), radix)
            is_odd, bins, rest = (passes.value & 1) > 0, size // left.value, left.value // radix
            source = buffers.first.unless(is_odd, buffers.second)
            target = buffers.second.unless(is_odd, buffers.first)
            for k in code.loop(bins * radix):
                row = source + k % bins * radix * rest * POINT
                for i in code.loop(rest):
                    total, n = Sum(code, WIDE), Variable(code.index(0))
                    for term in code.loop(radix):
                        turn = spread(load_apart(buffers.turns + n.value, pitch, 0), WIDE)
                        total.add_product(Complex.load(row + (i + term * rest) * POINT, WIDE), turn)
                        n.value += k * rest
                        n.value = (n.value < size).select(n.value, n.value - size)
                    total.value.store(target + (k * rest + i) * POINT)
            left.value, passes.value = rest, passes.value + 1
        return buffers.first.unless((passes.value & 1) > 0, buffers.second)

    @staticmethod
    def _write(code: Code, user: Row, heard: Heard, points: Pointer, sums: Pointer) -> None:
        rows, size = heard.unspread, user.width
        for symbol in data_symbols(code, user):
            gain = size.to(F32).intrinsic("sqrt") / sums[symbol]
            variance, target = (
                sums[symbol + WIDE] / sums[symbol],
                rows.at(user.rows[0], symbol, user.first),
            )
            for n in code.loop(size):
                x = load_apart(points + n * POINT + symbol, WIDE, 0) * gain
                is_turned = (n & user.bits & 1) > 0  # only BPSK has an odd count of bits
                store_apart(Complex(x.im, -x.re).where(is_turned, x), target + n, rows.pitch)
                target[n + rows.pitch * 2] = variance
