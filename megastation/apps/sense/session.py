"""One run of `megastation sense`, from its flags to its report and files."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass, replace
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.apps.sense import pictures
from megastation.apps.sense.scene import Room
from megastation.apps.sense.soundings import Soundings, open_soundings
from megastation.apps.sense.spectrogram import Spectrogram, spectrogram, top_speed
from megastation.kernels.checks import check_count
from megastation.settings.run import check_milliseconds
from megastation.traffic.air import noise_power
from megastation.traffic.outputs import Outputs
from megastation.traffic.radio.iq_files import files_behind

FORMAT = 1
ARRAYS, PICTURE = "spectrogram.npz", "spectrogram.png"
# As in the HELIX paper.
INTERVAL, FREQUENCY, WINDOW = 0.5e-3, 28e9, 100
SLOTS, SNR_DB = 8000, 25.0
LOWEST_HZ = 1e6  # a lower carrier was meant in GHz or MHz


@dataclass(frozen=True)
class Sensing:
    """Each field is the flag of the same name, and None its default."""

    input: str | None = None
    speed: float | None = None
    snr: float | None = None
    frames: int | None = None
    seed: int = 0
    interval: float | None = None  # milliseconds
    frequency: float | None = None
    window: int | None = None
    antenna: int = 0
    user: int = 0
    out: str | None = None
    overwrite: bool = False

    def __post_init__(self) -> None:
        check_count("seed", self.seed, 0)
        if self.frames is not None:
            check_count("frames", self.frames, 1)
        if self.window is not None:
            check_count("window", self.window, 8, 2**14)
        if self.interval is not None:
            check_milliseconds("interval", self.interval)
        if self.frequency is not None and not LOWEST_HZ <= self.frequency < math.inf:
            raise ValueError(f"frequency is {self.frequency:g}; give it in hertz, as in 28e9")
        if self.snr is not None:
            noise_power(self.snr)
        if self.input is not None and (self.speed, self.snr) != (None, None):
            raise ValueError("speed and snr shape the emulated room, so they cannot go with input")
        if self.input is None and (self.antenna or self.user):
            raise ValueError("antenna and user choose within an input; the emulated link has one")

    def run(
        self, pool: Mapping[str, Any], on_window: Callable[[], None]
    ) -> tuple[dict[str, Any], Spectrogram]:
        notes: list[str] = []
        with self._claim() as outputs, self._open() as source:
            interval = self.interval / 1e3 if self.interval else source.interval or INTERVAL
            frequency = self.frequency or source.frequency or FREQUENCY
            if not (self.interval or source.interval):
                notes.append(f"the input gives no --interval, so {1e3 * INTERVAL:g} ms is assumed")
            if not (self.frequency or source.frequency):
                notes.append(
                    f"the input gives no --frequency, so {FREQUENCY / 1e9:g} GHz is assumed"
                )
            window = self.window or min(WINDOW, source.burst or WINDOW)
            if source.burst and window > source.burst:
                raise ValueError(f"window is {window}; the link's bursts have {source.burst} slots")
            slots = islice(source.slots, self.frames)
            known = replace(source, slots=slots, interval=interval, frequency=frequency)
            found, pool_name = spectrogram(known, window, pool, on_window)
            files = self._write(outputs, found, notes)
        speeds = found.track_m_per_s[np.isfinite(found.track_m_per_s)]
        report = {
            "format": FORMAT,
            "emulated": self.input is None,
            "input": self.input,
            "frequency_hz": frequency,
            "interval_ms": 1e3 * interval,
            "window": window,
            "windows": len(found.time_s),
            "windows_with_echo": len(speeds),
            "max_speed_m_per_s": top_speed(interval, frequency),
            "bin_m_per_s": 2 * top_speed(interval, frequency) / window,
            "true_speed_m_per_s": self.speed,
            "speed_m_per_s": float(np.median(speeds)) if len(speeds) else None,
            "speed_range_m_per_s": [float(speeds.min()), float(speeds.max())]
            if len(speeds)
            else None,
            "movements": _movements(speeds, 2 * top_speed(interval, frequency) / window),
            "pool": pool_name,
            "files": files,
            "notes": notes,
        }
        return report, found

    @property
    def title(self) -> str:
        target = "A walker" if self.speed is None else f"A target at {self.speed:g} m/s"
        return f"{target} (emulated)" if self.input is None else Path(self.input).name

    def _open(self) -> AbstractContextManager[Soundings]:
        if self.input is not None:
            return open_soundings(Path(self.input), self.antenna, self.user)
        interval = self.interval / 1e3 if self.interval else INTERVAL
        room = Room(
            self.speed,
            SNR_DB if self.snr is None else self.snr,
            interval,
            self.frequency or FREQUENCY,
        )
        limit = top_speed(room.interval, room.frequency)
        if self.speed is not None and not abs(self.speed) < limit:
            raise ValueError(
                f"speed is {self.speed:g} m/s; a slot every {1e3 * interval:g} ms tells speeds "
                f"only below {limit:.2f} m/s, so give a shorter interval"
            )
        return nullcontext(room.soundings(self.frames or SLOTS, self.seed))

    def _claim(self) -> Outputs:
        outputs = Outputs(self.overwrite, files_behind(self.input) if self.input else [])
        if self.out is not None:
            picture = Path(self.out, PICTURE)  # if none is drawn, it would show an earlier run
            outputs.claim_folder(
                "out", Path(self.out), [ARRAYS, PICTURE], lambda: filter(Path.exists, [picture])
            )
        return outputs

    def _write(self, outputs: Outputs, found: Spectrogram, notes: list[str]) -> list[str]:
        if self.out is None:
            return []
        arrays, picture = Path(self.out, ARRAYS), Path(self.out, PICTURE)
        np.savez(outputs.file(arrays), format=FORMAT, **asdict(found))
        if find_spec("matplotlib") is None:
            notes.append("the picture needs matplotlib: pip install 'megastation[report]'")
            return [str(arrays)]
        pictures.draw(found, self.title, outputs.file(picture))
        return [str(arrays), str(picture)]


def _movements(speeds: NDArray[Any], least: float) -> dict[str, dict[str, float]]:
    """Each direction's share of the echoes, and their median speed. One median for a target that
    comes and goes would be near zero."""
    sides = {"approaching": speeds[speeds >= least], "receding": -speeds[speeds <= -least]}
    return {
        name: {"share": len(own) / len(speeds), "speed_m_per_s": float(np.median(own))}
        for name, own in sides.items()
        if len(own)
    }
