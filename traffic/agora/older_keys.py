"""The keys that Agora read before 2022, which configs from then still have."""

from collections.abc import Mapping
from typing import Any

_BOTH_LINKS = "modulation", "code_rate", "base_graph", "decoderIter", "earlyTermination"
# Each older key's present keys. If several older ones set the same key, the first here counts.
SUCCESSORS = {
    "antenna_num": ["bs_radio_num"],
    "bs_ant_num": ["bs_radio_num"],
    "radio_num": ["bs_radio_num"],
    "ue_num": ["ue_radio_num"],
    "user_num": ["ue_radio_num"],
    "total_ue_ant_num": ["ue_ant_total"],
    "ofdm_ca_num": ["fft_size"],
    "cp_len": ["cp_size"],
    "ofdm_prefix_len": ["cp_size"],
    "prefix": ["ofdm_tx_zero_prefix"],
    "postfix": ["ofdm_tx_zero_postfix"],
    "frames": ["frame_schedule"],
    "frames_to_test": ["max_frame"],
    "rate": ["sample_rate"],
    **{name: [f"ul_mcs.{name}", f"dl_mcs.{name}"] for name in _BOTH_LINKS},
}
# These shaped the frame or the code by rules that Agora has since replaced.
REFUSED = {
    "downlink_mode": "frame_schedule",
    "data_symbol_num_perframe": "frame_schedule",
    "subframe_num_perframe": "frame_schedule",
    "data_subframe_num_perframe": "frame_schedule",
    "nRows": "ul_mcs.code_rate",
}
_ANTENNA_COUNTS = "antenna_num", "bs_ant_num", "ue_num", "user_num"


def renamed(given: Mapping[str, Any], notes: list[str]) -> dict[str, Any]:
    """Flat settings with today's keys. Those beat older ones, as they do in Agora."""
    settings = {key: value for key, value in given.items() if key not in SUCCESSORS | REFUSED}
    older = [key for key in SUCCESSORS if key in given]
    # Agora's current examples still have `rate`, and Agora runs them without it.
    for key in () if older == ["rate"] else older:
        # Once symbols had a zero prefix, this key said where the FFT's window starts.
        is_window = key == "ofdm_prefix_len" and "prefix" in given
        for successor in ["ofdm_rx_zero_prefix_bs"] if is_window else SUCCESSORS[key]:
            if successor not in settings:
                if key in _ANTENNA_COUNTS and "AB" in (
                    given.get("channel"),
                    given.get("ue_channel"),
                ):
                    raise ValueError(
                        f"{key} is an older key that counts antennas, and a radio has two here; "
                        f"give {successor} in its place"
                    )
                settings[successor] = given[key]
            elif settings[successor] != given[key]:
                notes.append(f"the older key {key} is ignored, as {successor} is given too")
    if (
        "frames" in given
        and "frame_schedule" not in given
        and not given.get("freq_orthogonal_pilot")
    ):
        # Without a count, each pilot symbol stood for a user.
        letters = len(given.get("ue_channel") or given.get("channel", "A"))
        settings.setdefault("ue_radio_num", max(given["frames"][0].count("P") // letters, 1))
    for key, successor in REFUSED.items():
        if given.get(key) and successor not in settings:
            raise ValueError(f"{key} is an older key that is not read; give {successor} instead")
    return settings
