"""The sequences of TS 38.211 5.2, for a seed or a root that is known only at run time."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from megastation.kernels.cpu.call_table import Step
from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.vectors import (
    F32,
    I8,
    I32,
    I64,
    Code,
    Index,
    Ints,
    Pointer,
    Value,
    Variable,
)
from megastation.kernels.nr import tables
from megastation.kernels.nr.cpu.arithmetic import turned
from megastation.kernels.nr.cpu.rows import Row
from megastation.kernels.nr.grant import PRB
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.sequences import DEGREE
from megastation.kernels.nr.spreading import PHASES_IN_A_WORD
from megastation.kernels.nr.tables import PILOT_WORDS, WORD

STEP = 16  # words that are made at a time; the recurrence reaches back at least 28
SPARE_WORDS = WORD + STEP


class Gold(NamedTuple):
    fixed: Ints
    seeded: Ints

    @staticmethod
    def arguments(bits: int) -> Step:
        words = max(bits // WORD + 1, PILOT_WORDS) + SPARE_WORDS
        return tables.fixed_words(1 << words.bit_length()), tables.seeded_words(WORD)

    def fill(self, code: Code, seed: Value, bits: Value, words: Pointer) -> None:
        """Write the sequence, first bit lowest. Its recurrence also holds between whole words."""
        first, count = Variable(code.constant(0, I32, WORD)), bits // WORD + 1
        for bit in code.loop(DEGREE):
            chosen = (-(seed >> bit & 1)).to(I32).spread(WORD)
            first.value ^= (self.seeded + bit * WORD).load(WORD) & chosen
        words.store(first.value)
        steps = (count + (STEP - 1)) // STEP
        for place in (words + n * STEP for n in code.loop(steps, WORD // STEP)):
            a, b, c, d = ((place + (tap - DEGREE)).load(STEP) for tap in range(4))
            place.store(a ^ b ^ c ^ d)
        for n in (n * STEP for n in code.loop(steps)):
            (words + n).store((words + n).load(STEP) ^ (self.fixed + n).load(STEP))

    def pilots(self, code: Code, seed: Value, count: Value) -> "Pilots":
        words = code.local(I32, PILOT_WORDS + SPARE_WORDS)
        self.fill(code, seed & (1 << DEGREE) - 1, count * 2, words)
        return Pilots(words)

    def dmrs(self, code: Code, user: Row, slot: Value, symbol: Value, stop: Value) -> "Pilots":
        """The user's DM-RS sequence in a symbol, as far as the subcarrier `stop`."""
        doubled = user.dmrs_id * 2
        seed = ((slot * SYMBOLS + symbol + 1) * (doubled + 1) << 17) + doubled + user.n_scid
        return self.pilots(code, seed, pilot_number(user, stop))

    def labels(self, code: Code, user: Row, bits: int, words: Pointer, labels: Pointer) -> None:
        """A byte for each of the user's points: its scrambling bits, with the first lowest."""
        self.fill(code, (user.rnti << 15) + user.n_id, user.points * bits, words)
        order = [n // 8 * bits + n % 8 for n in range(32)]
        for n in code.loop((user.points + 31) // 32):
            packed = (words.view(I8) + n * (4 * bits)).load(32).shuffle(order).view(I64, 4)
            for count in 4, 2, 1:  # labels that stay together, while the next as many move up
                low = sum((1 << count * bits) - 1 << at for at in range(0, 64, 16 * count))
                packed = packed & low | (packed >> count * bits & low) << 8 * count
            (labels + n * 32).store(packed)


class Pilots(NamedTuple):
    words: Pointer

    def __call__(self, number: Value) -> Complex:
        """QPSK of unit power."""
        both = self.words[number >> 4].to(I64) >> (number & 15) * 2
        signs = ((both >> bit & 1).to(F32) for bit in (0, 1))
        return Complex(*(sign.like(0.5**0.5).plus_product(sign, -(2**0.5)) for sign in signs))


def low_papr(user: Row, row: Value) -> Callable[[Value], Complex]:
    """In place of `Pilots`: `spreading.low_papr`, for one of the user's DM-RS symbols."""
    first, prime = pilot_number(user, user.first), user.root_length
    low, high = user.dmrs_words[row * 2], user.dmrs_words[row * 2 + 1]

    def element(number: Value) -> Complex:
        n, length = number - first, prime.max(1)
        m = (n + high) % length
        of_root = -((m * (m + 1) >> 1) * low % length).to(F32) / length.to(F32)
        listed = (low | high << 2 * PHASES_IN_A_WORD) >> (n & 31) * 2 & 3
        return turned((prime > 0).select(of_root, listed.to(F32) * 0.25 - 0.375))

    return element


def pair_pitch(user: Row) -> Value:
    """`Dmrs.pair_pitch` at run time. `pair_gap` likewise mirrors `Dmrs.pair_gap`."""
    return (user.dmrs_type + 1) * 2  # type: ignore[no-any-return]


def pair_gap(user: Row) -> Value:
    return 3 - user.dmrs_type  # type: ignore[no-any-return]


def is_in_group(user: Row, subcarriers: Value, group: Value) -> Value:
    """Which lanes lie in that CDM group. They count from the start of a PRB."""
    groups = user.dmrs_type.equals(1).select(subcarriers & 1, (subcarriers >> 1) % 3)
    return groups.equals(group.to(I32).spread(subcarriers.lanes))  # type: ignore[no-any-return]


def pilot_number(user: Row, subcarrier: Value) -> Value:
    """The index of a subcarrier's element in the user's DM-RS sequence."""
    along = subcarrier - user.reference_prb * PRB
    return user.dmrs_type.equals(1).select(along >> 1, along // 6 * 2 + (along & 1))  # type: ignore[no-any-return]


def group_pilots(
    code: Code, user: Row, group: Index, first: Value, stop: Value
) -> Iterator[tuple[Value, Value, int]]:
    """A loop over a CDM group in whole PRBs: each element's subcarrier, number and parity."""
    pitch, gap, number = pair_pitch(user), pair_gap(user), pilot_number(user, first)
    start = first + user.dmrs_type * group
    for pair in code.loop((stop - first) // pitch):
        for odd in 0, 1:
            yield start + pair * pitch + gap * odd, number + pair * 2 + odd, odd
