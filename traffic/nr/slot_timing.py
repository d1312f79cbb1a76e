"""The users' delays in a slot whose place is roughly known, and the drift of the sample clock."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

import numpy as np

from megastation.kernels.nr import reference_signals as signals
from megastation.kernels.nr.grant import Grant
from megastation.kernels.reference.arrays import Array, power
from megastation.kernels.reference.ofdm import centred_bins, from_bodies
from megastation.traffic.nr.cut import Cut
from megastation.traffic.nr.frame_search import (
    BEST_MATCH,
    MOST_DIRECTIONS,
    covered_pilots,
    directions,
    surprise,
)

REACH = 1.15  # prefixes either way; further off, a port of DM-RS type 2 looks like its neighbour
_MOST_USERS = 12
_AUDIBLE = 6  # nats beyond the logarithm of the count of delays
LONGEST_STRIDE = 61  # slots; a prime, so that it does not keep step with a TDD pattern
_SURE_SLOPE = 5  # standard errors
_LEAST_MOVE = 0.1  # samples in all; a drift that gives less does no harm

Heard = dict[int, dict[int, float]]  # by slot and user, the delay


class StrongestPath(NamedTuple):
    """A user's strongest path in a slot."""

    delay: float  # in samples
    by: float  # how much it is audible, in nats
    lags: Array  # other delays, less this one
    others: Array  # and by how much each is audible in all the DM-RS symbols

    def has_neighbour(self, lag: float) -> bool:
        """Whether a path that many samples later is at least half as clear."""
        return bool(np.interp(lag, self.lags, self.others, 0, 0) > max(self.by / 2, 0))


def paths(cut: Cut, grants: Sequence[Grant], index: int) -> dict[int, StrongestPath]:
    """By RNTI, each user's strongest path, audible or not."""
    if not grants:
        return {}
    carrier, found = cut.carrier, {}
    users = sorted(range(len(grants)), key=lambda user: -grants[user].prbs)[:_MOST_USERS]
    symbols = tuple(sorted({symbol for user in users for symbol in grants[user].occasions}))
    size, advance = carrier.fft_size, carrier.prefix // 2
    windows = cut.symbols(index, symbols)[..., carrier.prefix - advance :][..., :size]
    windows = np.roll(windows / (abs(windows).max() or 1), -advance, axis=-1)
    grid = from_bodies(windows, centred_bins(size, carrier.subcarriers))
    for user in users:
        grant = grants[user]
        port = grant.dmrs.port(grant.ports[0])
        places = signals.dmrs_subcarriers(grant, port.group)
        length = max(1 << math.ceil(math.log2(3 * len(grant.subcarrier_range))), 256)
        reach = int(REACH * carrier.prefix / size * length)
        matches, terms = [], 0
        for symbol in grant.occasions:
            known = covered_pilots(grant, cut.number(index), symbol, port.frequency_cover)
            heard = grid[symbols.index(symbol)][:, places] * known.conj()
            heard = directions(heard, min(MOST_DIRECTIONS, len(places) // 4))
            spread = np.zeros((len(heard), length), np.complex64)
            spread[:, places - places[0]] = heard
            taps = np.fft.ifft(spread, norm="forward")[:, np.arange(-reach, reach + 1)]
            match = np.minimum(power(taps).sum(axis=0) / len(places), 1) * BEST_MATCH
            matches.append((len(heard) - len(places)) * np.log1p(-match))
            terms += len(heard)
        totals = np.sum(matches, axis=0, dtype=float)
        peak = int(totals[1:-1].argmax()) + 1
        below, at, above = np.sqrt(-np.expm1(-totals[peak - 1 : peak + 2] / len(places)))
        fraction = np.clip((above - below) / max(4 * at - 2 * (below + above), 1e-9), -1, 1)
        bar = _AUDIBLE + math.log(len(places) * len(users) / 3)
        delay = float(peak + fraction - reach) * size / length
        lags = np.arange(-reach, reach + 1) * size / length - delay
        # A step in timing inside the slot also gives two delays, but each in only some symbols.
        others = surprise(len(matches) * np.min(matches, axis=0), terms) - bar
        found[grant.rnti] = StrongestPath(
            delay, float(surprise(totals[peak], terms)) - bar, lags, others
        )
    return found


def delays(cut: Cut, grants: Sequence[Grant], index: int) -> dict[int, float]:
    """In samples, by the RNTI of each user whose DM-RS shows in that slot."""
    return {user: path.delay for user, path in paths(cut, grants, index).items() if path.by > 0}


def among_repeats(cut: Cut, grants: Sequence[Grant], slots: Sequence[int], gain: float = 0) -> Cut:
    """The cut, moved to the best of the timings that match, if that gains so many nats.

    Pilots on a comb repeat within their symbol, so they match in part at other times too.
    """
    pitch = grants[0].dmrs.pair_pitch
    shifts = sorted(range(1 - pitch, pitch), key=abs)
    cuts = (replace(cut, start=cut.start + n * cut.carrier.fft_size // pitch) for n in shifts)

    def score(own: Cut) -> float:
        total = sum(path.by for index in slots for path in paths(own, grants, index).values())
        return total + gain * (own.start == cut.start)

    return max(cuts, key=score)


def middle(found: dict[int, float]) -> float:
    return (min(found.values()) + max(found.values())) / 2


class Track(NamedTuple):
    drift: float  # 0 unless it is clear
    heard: Heard  # from the cut without drift


def _further(index: int, slots: range, sign: int) -> Iterator[int]:
    """Slots to one side of `index`, ever further apart, so the drift is known before each."""
    gone, end = 0, slots[-1] if sign > 0 else slots[0]
    while sign * (end - index) > gone:
        gone = min(gone + min(gone // 4 + 1, LONGEST_STRIDE), sign * (end - index))
        yield index + sign * gone


def _split_at_jumps(users: list[Array]) -> list[Array]:
    """Each user's [point][time, delay], cut where its delay moves far more than it usually does."""
    changes = [np.diff(each, axis=0) for each in users]
    times, moves = np.concatenate(changes).T
    if len(times) < 3:
        return users
    usual = np.median(moves / times)
    noise = np.median(abs(moves - usual * times))
    doubt = np.median(abs(moves / times - usual)) / math.sqrt(len(times))
    jumps = (
        abs(move - usual * time) > np.maximum(6 * (noise + doubt * time), 1)
        for time, move in (each.T for each in changes)
    )
    return [
        run
        for each, jump in zip(users, jumps, strict=True)
        for run in np.split(each, np.flatnonzero(jump) + 1)
    ]


def clock_drift(cut: Cut, heard: Heard) -> float:
    """The clock's drift, as the slope of the delays over time.

    Each user has its own intercept, and a new one after each jump in its delay.
    """
    points: dict[int, list[tuple[float, float]]] = {}
    for index, found in heard.items():
        for user, delay in found.items():
            points.setdefault(user, []).append((cut.elapsed(index), delay))
    users = _split_at_jumps([np.array(sorted(each)) for each in points.values()])
    for _ in range(3):  # where two paths take turns as the strongest, the rarer one is dropped
        times, values = np.concatenate([each - each.mean(axis=0) for each in users]).T
        if (freedom := len(times) - len(users) - 1) < 1:
            return 0.0
        slope = float(times @ values / (times @ times))
        rests = [each[:, 1] - slope * each[:, 0] for each in users]
        rests = [abs(rest - np.sort(rest)[len(rest) // 2]) for rest in rests]
        limit = max(6 * float(np.median(np.concatenate(rests))), 1)
        users = [each[rest <= limit] for each, rest in zip(users, rests, strict=True)]
    error = math.sqrt(power(values - slope * times).sum() / freedom / (times @ times))
    return slope if abs(slope) > max(_SURE_SLOPE * error, _LEAST_MOVE / np.ptp(times)) else 0.0


def track(
    cut: Cut, grants_in: Callable[[int], Sequence[Grant]], index: int, found: dict[int, float]
) -> Track:
    """Follow the DM-RS to both ends of the recording, from a slot with these delays."""
    heard, drift, slots = {index: found}, 0.0, cut.whole_slots(cut.carrier.prefix)
    for sign in 1, -1:
        latest, shift = index, 0.0
        for other in _further(index, slots, sign):
            guess = round(shift + drift * (cut.elapsed(other) - cut.elapsed(latest)))
            seen = delays(replace(cut, start=cut.start + guess), grants_in(other), other)
            if seen:
                heard[other] = {user: delay + guess for user, delay in seen.items()}
                moves = [heard[other][user] - found[user] for user in seen if user in found]
                latest, shift = other, fmean(moves or [guess])
                if len(heard) < 32 or len(heard) % 32 == 0:
                    drift = clock_drift(cut, heard)
    return Track(clock_drift(cut, heard), heard)
