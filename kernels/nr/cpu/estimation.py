"""All that the DM-RS shows in one part of the carrier, in the steps of `nr/estimation.py`."""

from collections.abc import Callable
from dataclasses import dataclass

from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.vectors import F32, I64, Code, Floats, Ints, Rest, Value, Variable
from megastation.kernels.nr.bands import SUBBAND, WINDOW
from megastation.kernels.nr.cpu.arithmetic import load_apart, spread, store_apart
from megastation.kernels.nr.cpu.cleaning import clean_pilots
from megastation.kernels.nr.cpu.delays import limited, measure_delays
from megastation.kernels.nr.cpu.doppler import add_up, follow_users, mean_power
from megastation.kernels.nr.cpu.filters import PairFilter
from megastation.kernels.nr.cpu.gold import Pilots, group_pilots, low_papr
from megastation.kernels.nr.cpu.interference import InterferenceWorkspace, NoiseFit
from megastation.kernels.nr.cpu.part import STATUS, Part, Spectra, amplitude, subbands
from megastation.kernels.nr.cpu.rows import Integers, Row
from megastation.kernels.nr.estimation import SNR_TOLERANCE
from megastation.kernels.nr.grant import MOST_DMRS, PRB
from megastation.kernels.nr.shared_channel import WHOLE_PRB

MEASURE, FILTER, CLEANED = 1, 2, 4  # what a pair needs next, and from which pilots, as bits


def _symbol(user: Row, row: Value) -> Value:
    return user.dmrs_symbols[row // user.dmrs_length] + row % user.dmrs_length  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Despread:
    """Removes the DM-RS sequence and the cover code in time. `spectra` has each symbol's address.

    Bands come in order, so each overwrites what the last one's vectors spilled.
    """

    lanes: int

    def emit(self, code: Code, part: Part, layout: Spectra, spectra: Rest) -> None:
        self._make_factors(code, part)
        for band in part.each_band(code):
            user = part.users[band.user]
            for length in 1, 2:
                with code.when(user.dmrs_length.equals(length)):
                    for occasion in code.loop(user.occasions):
                        self._despread(
                            code,
                            part,
                            band,
                            layout,
                            spectra + user.dmrs_symbols[occasion],
                            occasion * length,
                            length,
                        )

    def _make_factors(self, code: Code, part: Part) -> None:
        def turn(user: Row, row: Value) -> Complex:
            size: Value = 1 / user.dmrs_length.to(F32).intrinsic("sqrt")
            return part.turn(_symbol(user, row)) * size

        part.heard.clear_bytes(part.length * (4 * MOST_DMRS))
        for band in part.each_band(code):
            user = part.users[band.user]
            empty = (user.data_masks[user.dmrs_symbols[0]] ^ WHOLE_PRB).truths(16)
            ones = empty.select(code.constant(1, F32, 16), 0)
            for row in code.loop(user.occasions * user.dmrs_length):
                factor = spread(turn(user, row), 16) * ones
                for along in (
                    part.along(prb * PRB) for prb in code.loop(band.stop // PRB, band.first // PRB)
                ):
                    (part.heard + row * part.length + along).store(ones)
                    store_apart(factor, part.factors + row * part.length * 2 + along, part.length)
        for _, pair in part.each_pair(code):
            user = part.users[pair.user]
            for row in code.loop(user.occasions * user.dmrs_length):
                with code.when(user.is_spread > 0):
                    self._pair_factors(code, part, pair, row, low_papr(user, row), turn(user, row))
                with code.when(user.is_spread.equals(0)):
                    slot, symbol = part.slot[0].to(I64), _symbol(user, row)
                    sent = part.gold.dmrs(code, user, slot, symbol, pair.stop)
                    self._pair_factors(code, part, pair, row, sent, turn(user, row))

    @staticmethod
    def _pair_factors(
        code: Code,
        part: Part,
        pair: Row,
        row: Value,
        sent: Pilots | Callable[[Value], Complex],
        turn: Complex,
    ) -> None:
        user, factors = part.users[pair.user], part.factors + row * part.length * 2
        for subcarrier, number, _ in group_pilots(code, user, pair.group, pair.first, pair.stop):
            place = factors + part.along(subcarrier)
            store_apart(sent(number).conjugate() * turn, place, part.length)

    def _despread(
        self,
        code: Code,
        part: Part,
        band: Row,
        layout: Spectra,
        spectra: Rest,
        row: Value,
        length: int,
    ) -> None:
        lanes, first = self.lanes, band.first
        vectors = (band.stop - first + (lanes - 1)) // lanes
        sources = [spectra.follow(i, F32) + first for i in range(length)]
        factors = [
            part.factors + (row + i) * part.length * 2 + part.along(first) for i in range(length)
        ]
        for antenna in code.loop(part.antennas):
            targets = [part.pilot_row(row + i, antenna, first) for i in range(length)]
            for along in (v * lanes for v in code.loop(vectors)):
                places = [source + antenna * layout.pitch + along for source in sources]
                heard = [
                    load_apart(place, layout.length, lanes)
                    * load_apart(factor + along, part.length, lanes)
                    for place, factor in zip(places, factors, strict=True)
                ]
                for place in places:
                    for half in 0, layout.length:
                        (place + layout.pitch * 2 + half).prefetch()
                covers = heard if length == 1 else [heard[0] + heard[1], heard[0] - heard[1]]
                for x, target in zip(covers, targets, strict=True):
                    store_apart(x, target + along, part.length)


@dataclass(frozen=True)
class Sound:
    lanes: int
    antennas: int  # that share each load of a tap

    def emit(
        self,
        code: Code,
        part: Part,
        scratch: InterferenceWorkspace,
        needs_table: Ints,
        cleaned: Floats,
        by_subcarrier: Floats,
        by_delay: Floats,
        follow: Value,
    ) -> None:
        """`by_subcarrier` is the table `delay_turns`, and `by_delay` is its transpose."""
        needs, again = Integers(needs_table), Variable(code.index(1))
        part.status_place.clear_bytes(STATUS.itemsize)
        for number, _ in part.each_pair(code):
            needs[number] = MEASURE | FILTER
        for attempt in code.loop(2):
            with code.when(again.value > 0):
                for number, pair in part.each_pair(code):
                    with code.when((needs[number] & MEASURE) > 0):
                        is_cleaned = (needs[number] & CLEANED) > 0
                        heard = part._replace(pilots=part.pilots.unless(is_cleaned, cleaned))
                        is_wide = pair.stop - pair.first > WINDOW - 1
                        keeps_snr = (attempt > 0) & ~(is_cleaned & is_wide)
                        self._measure(code, heard, number, by_subcarrier, keeps_snr)
                    with code.when(needs[number] > 0):
                        PairFilter(code, part, number, self.lanes, self.antennas).estimate(by_delay)
                for start in subbands(code, part.first, part.stop):
                    rows = self._rows(code, part, start)
                    with code.when(rows > 0):
                        NoiseFit(code, part, scratch, start, rows, self.lanes).run(
                            attempt.equals(0)
                        )
                again.value = code.index(0)
                for number, _ in part.each_pair(code):
                    add_up(code, part, number, scratch.on_dc)
                    with code.when(attempt.equals(0)):
                        needs[number] = self._review(code, part, number, cleaned)
                        again.value |= needs[number]
        follow_users(code, part, follow)

    def _measure(
        self, code: Code, part: Part, number: Value, turns: Floats, keeps_snr: Value
    ) -> None:
        ports = [part.ports[number * 2 + n] for n in (0, 1)]
        before = [port.snr for port in ports]
        measure_delays(code, part, number, turns)
        for port, snr in zip(ports, before, strict=True):
            port.snr = keeps_snr.select(snr, port.snr)

    def _rows(self, code: Code, part: Part, start: Value) -> Value:
        rows = Variable(code.index(0))
        for row in code.loop(MOST_DMRS):
            heard = part.heard + row * part.length + part.along(start)
            prbs = [heard[first] for first in range(0, SUBBAND, PRB)]  # the first is in group 0
            rows.value += (sum(prbs[1:], prbs[0]) > 0).to(I64)
        return rows.value

    def _review(self, code: Code, part: Part, number: Value, cleaned: Floats) -> Value:
        """The steps that a pair must repeat. If there are any, its ports get the measured SNR."""
        pair, measured = part.pairs[number], code.local(F32, 2)
        user, is_off = part.users[pair.user], Variable(code.index(0))
        scale = amplitude(user) * amplitude(user) / (pair.own_stop - pair.own_first).to(F32)
        for index, port in part.each_port(code, number):
            snr = measured[index] = limited(mean_power(port.cross, user.occasions) * scale)
            is_off.value |= ((snr / port.snr).max(port.snr / snr) > SNR_TOLERANCE).to(I64)
        has_dc = pair.group.equals(0) & (pair.first < part.dc + 1) & (part.dc < pair.stop)
        needs = (part.status.leaks & has_dc.to(I64)) * (MEASURE | FILTER) | is_off.value * FILTER
        is_hidden, both = clean_pilots(code, part, pair, cleaned)
        ports = ((pair.users[0] > -1).to(I64) + (pair.users[1] > -1).to(I64)).to(F32)
        needs |= is_hidden.to(I64) * (MEASURE | FILTER | CLEANED)
        with code.when(needs > 0):
            for index, port in part.each_port(code, number):
                port.snr = is_hidden.select(limited(both / ports), measured[index])
        return needs  # type: ignore[no-any-return]
