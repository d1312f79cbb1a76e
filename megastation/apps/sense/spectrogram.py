"""A micro-Doppler spectrogram: windows of channel responses through the Doppler program."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.apps.common.engine import Engine
from megastation.apps.sense import doppler
from megastation.apps.sense.scene import LIGHT
from megastation.apps.sense.soundings import Response, Soundings

FEWEST_SUBCARRIERS = 8
CLEAR = 12  # a peak must stand this many times the noise floor's spread above it
FAINTEST_ECHO_DB = -55.0  # weaker peaks are what alignment leaves of the direct path
LOWEST_DB = -150.0


@dataclass(frozen=True)
class Spectrogram:
    power_db: NDArray[np.float32]  # [window][speed], relative to the direct path
    time_s: NDArray[np.float64]  # [window]: its middle, from the first slot
    speed_m_per_s: NDArray[np.float64]  # [speed], positive towards the radios
    track_m_per_s: NDArray[np.float64]  # [window]: the strongest echo's speed; NaN for none


def top_speed(interval: float, frequency: float) -> float:
    """The speed at which an echo's phase rotates by half a cycle from slot to slot."""
    return LIGHT / (4 * frequency * interval)


def _windows(
    slots: Iterator[tuple[int, Response]], window: int, burst: int | None
) -> Iterator[tuple[int, Response]]:
    """Each window's first number and its [slot][subcarrier], with zeros for missing slots.

    Windows overlap by half. They stay within a burst, and need at least half of their slots.
    """
    held: dict[int, Response] = {}
    start, hop = None, window // 2
    for number, response in chain(slots, [(None, None)]):
        while (
            start is not None
            and held
            and start + window <= (max(held) + 1 if number is None else number)
        ):
            if sum(each < start + window for each in held) >= hop:
                blank = np.zeros_like(next(iter(held.values())))
                yield start, np.array([held.get(start + n, blank) for n in range(window)])
            start += hop
            if burst and start % burst + window > burst:
                start += -start % burst
            held = {each: row for each, row in held.items() if each >= start}
        if number is None or response is None:
            return
        if not held and (start is None or number >= start):
            start = number - number % burst if burst else number
        if start is not None and number >= start:
            held[number] = response


def _usable(slots: Iterator[tuple[int, Response]]) -> Iterator[tuple[int, Response]]:
    """The responses that are not zero, scaled so that float32 can square them.

    Their level does not matter, since the direct path sets it.
    """
    for number, response in slots:
        if len(response) < FEWEST_SUBCARRIERS:
            raise ValueError(
                f"a response has {len(response)} subcarriers; it takes {FEWEST_SUBCARRIERS} or more"
            )
        if not math.isfinite(peak := float(np.abs(response).max())):
            raise ValueError(f"the response of slot {number} holds NaN or infinity")
        if peak:
            yield number, np.asarray(response / peak, np.complex64)


def spectrogram(
    soundings: Soundings, window: int, pool: Mapping[str, Any], on_window: Callable[[], None]
) -> tuple[Spectrogram, str]:
    """The spectrogram, and the name of the pool. `pool` holds keywords of `Engine`.

    `soundings` must know its interval and frequency.
    """
    assert soundings.interval and soundings.frequency
    slots = _usable(soundings.slots)
    if (first := next(slots, None)) is None:
        raise ValueError("the input holds no channel response for this antenna and user")
    anchor, starts, rows = doppler.anchor_of(first[1]), [], []

    def frames() -> Iterator[dict[str, dict[str, Response]]]:
        for start, responses in _windows(chain([first], slots), window, soundings.burst):
            starts.append(start - first[0])
            yield {"slots": {"responses": responses, "anchor": anchor}}

    pipeline = doppler.doppler_pipeline(window, len(anchor), window // 2 * soundings.interval)
    with Engine(pipeline, **pool) as engine:
        for output in engine.stream(frames()):
            rows.append(output["spectrum"]["power"])
            on_window()
        name = engine.pool_name
    if not rows:
        raise ValueError(f"the input is too short for a window of {window} slots; lower --window")
    power_db = 10 * np.log10(np.maximum(rows, 10 ** (LOWEST_DB / 10)), dtype=np.float32)
    step = 2 * top_speed(soundings.interval, soundings.frequency) / window
    found = Spectrogram(
        power_db,
        (np.array(starts) + (window - 1) / 2) * soundings.interval,
        (np.arange(window, dtype=np.float64) - window // 2) * step,
        _peaks(power_db, doppler.tap_count(len(anchor))) * step,
    )
    return found, name


def _peaks(power_db: NDArray[np.float32], taps: int) -> NDArray[np.float64]:
    """Each window's strongest echo, in bins from zero speed, refined by a parabola.

    It is NaN if no peak clears the noise floor, which is a sum over `taps`.
    """
    count, peaks, rows = power_db.shape[1], power_db.argmax(axis=1), np.arange(len(power_db))
    before, top, after = (power_db[rows, (peaks + step) % count] for step in (-1, 0, 1))
    place = peaks - count // 2 + (after - before) / np.maximum(4 * top - 2 * (before + after), 1e-6)
    place = (place + count / 2) % count - count / 2  # the outermost bin serves both directions
    least = np.median(power_db, axis=1) + 10 * math.log10(1 + CLEAR / math.sqrt(taps))
    return np.where(top > np.maximum(least, FAINTEST_ECHO_DB), place, np.nan)
