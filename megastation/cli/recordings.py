"""The flags that describe an IQ file, and how they open it."""

from typing import Annotated

from megastation.cli.console import note
from megastation.cli.options import flag
from megastation.traffic.radio.iq_files import open_iq
from megastation.traffic.radio.recording import Recording

RECORDING = "Recording"
Rate = Annotated[
    float | None, flag(RECORDING, "HZ", "Samples a second, as in 30.72e6.", "from SigMF", "--rate")
]
Frequency = Annotated[float | None, flag(RECORDING, "HZ", "The recording's centre.", "from SigMF")]
Datatype = Annotated[
    str | None,
    flag(
        RECORDING, "TYPE", "cf32, ci16, ci8, cu8, ci16_be...", "from SigMF, the suffix or the bytes"
    ),
]


def open_recording(
    path: str, datatype: str | None, rate: float | None, centre: float | None, antenna: int = 0
) -> Recording:
    file = open_iq(path, datatype, rate, centre)
    if file.sample_rate is None:
        raise ValueError(f"nothing gives the sample rate of {path}; pass it, as in --rate 30.72e6")
    if not 0 <= antenna < file.channels:
        raise ValueError(f"--antenna is {antenna}; {path} has {file.channels}, counted from 0")
    if file.is_guessed:
        note(file.guess)
    known = file.frequency or None  # tools write 0 for a centre that they do not know
    return Recording(lambda *part: file.read(*part)[antenna], len(file), file.sample_rate, known)
