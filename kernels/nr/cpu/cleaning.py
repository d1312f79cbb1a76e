"""A pair's pilots without interferers, as `interference.without_interferers` defines them."""

from collections.abc import Iterator

from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.vectors import F32, Code, Pointer, Value, Variable
from megastation.kernels.nr.bands import SUBBAND
from megastation.kernels.nr.cpu.arithmetic import (
    Sum,
    counting,
    lane_total,
    load_apart,
    store_apart,
    store_where,
    within,
    zero,
)
from megastation.kernels.nr.cpu.gold import is_in_group, pair_pitch
from megastation.kernels.nr.cpu.part import Part, subbands
from megastation.kernels.nr.cpu.rows import Row
from megastation.kernels.nr.estimation import HIDDEN_ABOVE
from megastation.kernels.nr.grant import MOST_DMRS
from megastation.kernels.nr.interference import ALIKE_FROM, PROJECTED

LANES = 16
PITCH = SUBBAND + LANES  # zeros follow a subband, so that its last pilots have no neighbour


class _Subband:
    """One subband of a pair. Other pairs' pilots in `cleaned` are left as they are."""

    def __init__(self, code: Code, part: Part, pair: Row, start: Value, cleaned: Pointer) -> None:
        self._code, self._pair, self._start = code, pair, start
        self._part, self._cleaned = part, part._replace(pilots=cleaned)
        self._user = part.users[pair.user]
        self._noise = part.noise(start.max(pair.own_first).min(pair.own_stop - 1))
        self._along = code.local(F32, MOST_DMRS * 2 * PITCH)  # [occasion][re, im][subcarrier]

    def _vectors(self) -> Iterator[tuple[Value, Value, Value, Pointer]]:
        """Each vector's row, first subcarrier, lanes with the pair's pilots, and place in
        `_along`."""
        code, pair, user = self._code, self._pair, self._user
        for offset in (n * LANES for n in code.loop(SUBBAND // LANES)):
            first = self._start + offset
            is_own = is_in_group(user, counting(code, LANES, offset), pair.group)
            is_own &= within(code, LANES, pair.first - first, pair.stop - first)
            for occasion in code.loop(user.occasions):
                row = occasion * user.dmrs_length + pair.time_cover
                yield row, first, is_own, self._along + occasion * (2 * PITCH) + offset

    def _copy(self) -> None:
        part = self._part
        for row, first, is_own, _ in self._vectors():
            for antenna in self._code.loop(part.antennas):
                x = load_apart(part.pilot_row(row, antenna, first), part.length, LANES)
                store_where(x, self._cleaned.pilot_row(row, antenna, first), part.length, is_own)

    def _power(self) -> Value:
        cleaned, total = self._cleaned, zero(self._code, LANES)
        for row, first, is_own, _ in self._vectors():
            for antenna in self._code.loop(cleaned.antennas):
                x = load_apart(cleaned.pilot_row(row, antenna, first), cleaned.length, LANES)
                total.value += x.where(is_own).power() * self._noise.scale[antenna].spread(LANES)
        return lane_total(total.value)

    def _project_out(self) -> None:
        code, part, noise = self._code, self._part, self._noise
        self._along.clear_bytes(4 * MOST_DMRS * 2 * PITCH)
        for direction in (
            noise.directions + n * part.antennas * 2 for n in code.loop(noise.head[0])
        ):
            for row, first, is_own, along in self._vectors():
                total = Sum(code, LANES)
                for antenna in code.loop(part.antennas):
                    x = load_apart(part.pilot_row(row, antenna, first), part.length, LANES)
                    total.add_product(Complex.spread(direction + antenna * 2, LANES).conjugate(), x)
                store_apart(total.value.where(is_own), along, PITCH)
            with code.when(self._is_interferer()):
                for row, first, _, along in self._vectors():
                    for antenna in code.loop(part.antennas):
                        share = (-PROJECTED / noise.scale[antenna]).spread(LANES)
                        own = Complex.spread(direction + antenna * 2, LANES) * share
                        place = self._cleaned.pilot_row(row, antenna, first)
                        x = load_apart(place, part.length, LANES)
                        x = x.plus_product(own, load_apart(along, PITCH, LANES))
                        store_apart(x, place, part.length)

    def _is_interferer(self) -> Value:
        lag, both = Sum(self._code, LANES), zero(self._code, LANES)
        for *_, along in self._vectors():
            earlier, later = (
                load_apart(along + n, PITCH, LANES) for n in (0, pair_pitch(self._user))
            )
            lag.add_product(earlier.conjugate(), later)
            has_both = earlier.power().min(later.power()) > 0
            both.value += has_both.select(earlier.power() + later.power(), 0)
        return lag.total().power().intrinsic("sqrt") * 2 < lane_total(both.value) * ALIKE_FROM

    def clean(self) -> tuple[Value, Value]:
        """Returns the pilots' power over the noise, before and after."""
        self._copy()
        before = self._power()
        self._project_out()
        return before, self._power()


def clean_pilots(code: Code, part: Part, pair: Row, cleaned: Pointer) -> tuple[Value, Value]:
    """Whether interferers outweigh the pair's pilots, and a pilot's mean SNR without them.

    If they do, `cleaned` has those pilots, laid out as the part's.
    """
    user, directions = part.users[pair.user], Variable(code.index(0))
    before, after = zero(code), zero(code)
    for start in subbands(code, pair.own_first, pair.own_stop):
        directions.value += part.noise(start).head[0]
    with code.when(directions.value > 0):
        for start in subbands(code, pair.first, pair.stop):
            powers = _Subband(code, part, pair, start, cleaned).clean()
            before.value, after.value = before.value + powers[0], after.value + powers[1]
    count = (pair.stop - pair.first) * 2 // pair_pitch(user) * user.occasions * part.antennas
    return before.value > after.value * HIDDEN_ABOVE, after.value / count.to(F32)
