"""The flags that describe a file of samples."""

from typing import Annotated

from megastation.cli.options import flag

RECORDING = "Recording"
Rate = Annotated[
    float | None, flag(RECORDING, "HZ", "Samples a second, as in 30.72e6.", "the file's", "--rate")
]
Frequency = Annotated[float | None, flag(RECORDING, "HZ", "The recording's centre.", "the file's")]
Datatype = Annotated[
    str | None,
    flag(RECORDING, "TYPE", "Of raw IQ: cf32, ci16, ci8, cu8, ci16_be...", "from the suffix"),
]
