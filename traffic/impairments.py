"""`--impair`: what users' radios, our own and other cells add to the uplink."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from megastation.traffic.fading import Aperture, Floats
from megastation.traffic.quantities import HERTZ, SECONDS, quantity

MOST_INTERFERERS = 64
LARGEST_DECIBELS = 100
_DECIBELS = {"": 1.0, "db": 1.0, "dbc": 1.0}


class _Key(NamedTuple):
    units: Mapping[str, float]
    example: str


KEYS = {
    "cfo": _Key({"": 1.0, **HERTZ}, "300hz or 2.4khz"),
    "delay": _Key({**SECONDS, "sample": 1.0, "samples": 1.0}, "0.5us, 200ns or -3samples"),
    "leak": _Key(_DECIBELS, "-25db"),
    "dc": _Key(_DECIBELS, "-25db"),
    "interferer": _Key(_DECIBELS, "3db"),
    "power_spread": _Key(_DECIBELS, "10db"),
    "phase_noise": _Key({"": 1.0, **HERTZ}, "10hz"),
}


def checked(impair: object) -> dict[str, list[str]]:
    """Each key's values as text, from numbers, lists, or text with commas."""
    if not isinstance(impair, Mapping | None):
        raise ValueError(f"impair is {impair!r}; it must map names such as cfo to values")
    found = {}
    for name, value in (impair or {}).items():
        if (key := str(name).strip().lower().replace("-", "_")) not in KEYS:
            raise ValueError(f"there is no impairment {name!r}; there are {', '.join(KEYS)}")
        if key in found:
            raise ValueError(f"the impairment {key} is given twice")
        items = value.split(",") if isinstance(value, str) else np.ravel(np.array(value, object))
        found[key] = ["0ns" if (key, t) == ("delay", "0") else t for t in map(_tidy, items)]
        if not found[key] or any(quantity(text, KEYS[key].units) is None for text in found[key]):
            raise ValueError(
                f"{key} is {value!r}; it must be like {KEYS[key].example}, or a list of such"
            )
    return found


def _tidy(value: object) -> str:
    return str(value).strip().lower()


@dataclass(frozen=True)
class Impairments:
    """The impairments as numbers. The first five are by user. Powers are ratios, not decibels."""

    cfo_hz: Floats
    delay: Floats  # seconds
    linewidth_hz: Floats
    leak: Floats  # over the user's own signal
    power: Floats  # over the mean user's
    interferers: Floats  # each one's, over the mean user's
    dc: float  # at each of our antennas, over the mean user's signal

    @classmethod
    def of(cls, impair: object, aperture: Aperture, fft_size: int) -> Self:
        """From `--impair`. A single offset or delay X spreads the users evenly from X to -X."""
        users, spacing = len(aperture.layers), aperture.spacing_hz
        texts, sample = checked(impair), 1 / (spacing * fft_size)

        def values(key: str, least: float, most: float, unit: str) -> Floats:
            units = {u: sample if "sample" in u else f for u, f in KEYS[key].units.items()}
            numbers = np.array([quantity(text, units) for text in texts.get(key, ())], float)
            if ((numbers < least) | (numbers > most)).any():
                scale = SECONDS.get(unit, 1)
                raise ValueError(
                    f"{key} is {','.join(texts[key])}; it must be from {least / scale:g} to "
                    f"{most / scale:g} {unit}"
                )
            return numbers

        def levels(key: str) -> Floats:
            return 10 ** (values(key, -LARGEST_DECIBELS, LARGEST_DECIBELS, "dB") / 10)

        def by_user(key: str, numbers: Floats, last: float = 1) -> Floats:
            if len(numbers) not in (0, 1, users):
                raise ValueError(
                    f"{key} has {len(numbers)} values; give one, or one for each of {users} user(s)"
                )
            return numbers if len(numbers) > 1 else numbers.sum() * np.linspace(1, last, users)

        spread = values("power_spread", -LARGEST_DECIBELS, LARGEST_DECIBELS, "dB")
        power = 10 ** (by_user("power_spread", spread, last=0) / 10)
        for key, most in ("interferer", MOST_INTERFERERS), ("dc", 1):
            if len(texts.get(key, ())) > most:
                raise ValueError(f"{key} has {len(texts[key])} values; the most is {most}")
        if "leak" in texts and not 0 <= -aperture.lowest < aperture.subcarriers:
            raise ValueError("leak needs a cell whose subcarriers include the carrier")
        band = spacing * fft_size / 2
        return cls(
            by_user("cfo", values("cfo", -band, band, "Hz"), last=-1),
            by_user("delay", values("delay", -1 / spacing, 1 / spacing, "us"), last=-1),
            by_user("phase_noise", values("phase_noise", 0, spacing, "Hz")),
            by_user("leak", levels("leak")),
            power / np.average(power, weights=aperture.layers),
            levels("interferer"),
            float(levels("dc").sum()),
        )

    @property
    def turn(self) -> bool:
        """Whether any user's phase moves."""
        return bool(self.cfo_hz.any() or self.linewidth_hz.any())
