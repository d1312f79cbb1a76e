"""The link's two radios, from its config and flags."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from megastation.apps.link.waveform import PAPER_RATE, Waveform
from megastation.kernels.reference.beacon import LARGEST_OFFSET
from megastation.traffic.radio.emulated import Channel
from megastation.traffic.radio.usrp import Tuning

PAPER_FREQUENCY = 28e9


def emulated_channel(waveform: Waveform, given: Mapping[str, float]) -> Channel:
    """The channel of `given`. Its offset defaults to the paper's, scaled by sample rate."""
    channel = Channel(**{"cfo": Channel.cfo * waveform.sample_rate / PAPER_RATE, **given})
    if not abs(channel.cfo) < (limit := LARGEST_OFFSET * waveform.sample_rate):
        raise ValueError(
            f"cfo is {channel.cfo:,.0f} Hz; at {waveform.sample_rate / 1e6:g} MS/s the beacon "
            f"measures offsets of less than {limit:,.0f} Hz"
        )
    return channel


def frequency_of(config: Mapping[str, Any], default: float | None) -> float:
    if "frequency" not in config and default is None:
        raise ValueError("USRPs need a frequency in the config, as in --set frequency=3e9")
    return _number("frequency", config.get("frequency", default))


def tuning_of(config: Mapping[str, Any], waveform: Waveform, is_user: bool) -> Tuning:
    """One end's tuning from the config.

    As in Agora, gains are by a radio's channel, A or B, and a user's may list one per radio.
    """
    letters = (is_user and config.get("ue_channel")) or config.get("channel", "A")
    channels = waveform.cell.users if is_user else waveform.cell.antennas

    def gain(way: str, channel: int) -> float | None:
        radio, side = divmod(channel, len(letters))
        key = f"{'ue_' * is_user}{way}_gain_{letters[side].lower()}"
        if isinstance(value := config.get(key), list):
            value = value[min(radio, len(value) - 1)] if value else None
        return None if value is None else _number(key, value)

    gains = ([gain(way, channel) for channel in range(channels)] for way in ("rx", "tx"))
    return Tuning(waveform.sample_rate, frequency_of(config, None), *gains)


def _number(key: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{key} is {value!r}; it must be a number")
    return float(value)
