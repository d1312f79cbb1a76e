"""A spectrogram as a picture: in a file, or in the terminal's characters."""

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from megastation.apps.sense.spectrogram import Spectrogram

SHADES = " .:+*#"
ROWS, COLUMNS = 17, 64
LEAST_RANGE_DB, MOST_RANGE_DB = 15, 40


def _levels(found: Spectrogram) -> tuple[float, float]:
    """The picture's range in dB. It starts at the noise floor, so noise looks like no echo."""
    top = float(found.power_db.max())
    low = max(float(np.median(found.power_db)), top - MOST_RANGE_DB)
    return low, max(top, low + LEAST_RANGE_DB)


def as_text(found: Spectrogram) -> Iterator[str]:
    """The picture's lines, with speed upwards and time to the right.

    Each character shows the strongest of the bins that it covers.
    """
    (low, high), power = _levels(found), found.power_db
    bands = np.array_split(np.arange(power.shape[1]), min(ROWS, power.shape[1]))
    spans = np.array_split(power, min(COLUMNS, len(power)))
    for band in reversed(bands):
        shares = np.array([(span[:, band].max() - low) / (high - low) for span in spans])
        shades = np.clip(shares * len(SHADES), 0, len(SHADES) - 1).astype(int)
        yield f"{found.speed_m_per_s[band].mean():+6.1f} m/s |" + "".join(SHADES[s] for s in shades)
    yield f"{'':12}{found.time_s[0]:.3g} to {found.time_s[-1]:.3g} s"


def draw(found: Spectrogram, title: str, file: BinaryIO) -> None:
    from matplotlib.figure import Figure

    times, speeds = found.time_s, found.speed_m_per_s
    width = float(np.diff(times).min()) if len(times) > 1 else 2 * float(times[0])
    # Each window has its own two edges, so that a gap in the recording stays blank.
    edges = np.maximum.accumulate(np.add.outer(times, [-width / 2, width / 2]).ravel())
    cells = np.full((len(edges) - 1, len(speeds)), np.nan)
    cells[::2] = found.power_db
    step, (low, high) = speeds[1] - speeds[0], _levels(found)
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="Time, s", ylabel="Speed towards the radios, m/s")
    axes.set_title(title, parse_math=False)
    mesh = axes.pcolormesh(
        edges, np.r_[speeds, speeds[-1] + step] - step / 2, cells.T, vmin=low, vmax=high
    )
    figure.colorbar(mesh, label="dB against the direct path")
    figure.savefig(file, dpi=150, format="png")
