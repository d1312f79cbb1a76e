"""Every key of Agora's config: its default and range, or why it is not read.

Keys are flat here, so the modulation of `ul_mcs` is `ul_mcs.modulation`.
"""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from pydantic_core import core_schema

from megastation.kernels.cell import MODULATIONS
from megastation.traffic.agora.mcs import MCS
from megastation.traffic.agora.older_keys import REFUSED, SUCCESSORS
from megastation.traffic.validation import (
    FLAG,
    OBJECT,
    TEXT,
    Kind,
    closest,
    described,
    number,
    one_of,
    record,
    tidied,
    validated,
    whole,
)

FORMAT = 1
MOST_ANTENNAS = 1024
MOST_USERS = 512
MOST_SYMBOLS = 1024
LARGEST_FFT = 8192
HIGHEST_RATE = 8 / 9
SECTIONS = ("ul_mcs", "dl_mcs")

Settings = dict[str, Any]


def _only_entry(schedule: object) -> object:
    return schedule[0] if isinstance(schedule, list | tuple) and len(schedule) == 1 else schedule


_SCHEDULE = core_schema.no_info_after_validator_function(
    lambda letters: [letters.strip().upper()],
    described(tidied(TEXT, _only_entry), 'a list of one string, such as ["PUUU"]'),
)
_SECTION = described(OBJECT, 'an object, such as {"modulation": "64QAM"}')


class Key(NamedTuple):
    kind: Kind
    default: object = None  # None where it follows from other keys, or where nothing needs one


_MCS = {
    "modulation": Key(one_of(*MODULATIONS), "16QAM"),
    "code_rate": Key(number(0.1, HIGHEST_RATE), 0.333),
    "mcs_index": Key(whole(0, len(MCS) - 1)),
    "base_graph": Key(one_of(1, 2), 1),
    "decoderIter": Key(whole(1, 255), 5),
    "earlyTermination": Key(FLAG, True),
}
SCHEDULE_COUNTS = {
    "symbol_num_perframe": Key(whole(1, MOST_SYMBOLS), 70),
    "pilot_num": Key(whole(0, MOST_SYMBOLS)),
    "beacon_position": Key(whole(0, 2**64)),
    "ul_data_symbol_start": Key(whole(0, MOST_SYMBOLS), 9),
    "ul_symbol_num_perframe": Key(whole(0, MOST_SYMBOLS), 30),
    "dl_data_symbol_start": Key(whole(0, MOST_SYMBOLS), 40),
    "dl_symbol_num_perframe": Key(whole(0, MOST_SYMBOLS), 30),
}
KEYS = {
    "format": Key(described(whole(1, FORMAT), f"{FORMAT}; upgrade to read a newer one")),
    "bs_radio_num": Key(whole(1, MOST_ANTENNAS), 8),
    "ue_radio_num": Key(whole(1, MOST_USERS), 8),
    "channel": Key(one_of("A", "B", "AB"), "A"),
    "ue_channel": Key(one_of("A", "B", "AB")),
    "serial_file": Key(TEXT, ""),
    "cells": Key(whole(1, MOST_ANTENNAS), 1),
    "fft_size": Key(whole(16, LARGEST_FFT), 2048),
    "ofdm_data_num": Key(whole(8, LARGEST_FFT), 1200),
    "ofdm_data_start": Key(whole(0, LARGEST_FFT)),
    "cp_size": Key(whole(0, LARGEST_FFT), 0),
    "ofdm_tx_zero_prefix": Key(whole(0, LARGEST_FFT), 0),
    "ofdm_tx_zero_postfix": Key(whole(0, LARGEST_FFT), 0),
    "ofdm_rx_zero_prefix_bs": Key(whole(0, 2 * LARGEST_FFT), 0),
    "ofdm_rx_zero_prefix_cal_ul": Key(whole(0, 2 * LARGEST_FFT), 0),
    "ofdm_rx_zero_prefix_cal_dl": Key(whole(0, 2 * LARGEST_FFT), 0),
    "reference_radio": Key(whole(0, MOST_ANTENNAS - 1)),
    "external_ref_node": Key(FLAG, False),
    "spatial_streams": Key(whole(1, MOST_USERS)),
    "scheduler_type": Key(TEXT),
    "freq_orthogonal_pilot": Key(FLAG, False),
    "pilot_sc_group_size": Key(whole(1, LARGEST_FFT), 8),
    "client_ul_pilot_syms": Key(whole(0, MOST_SYMBOLS), 0),
    "client_dl_pilot_syms": Key(whole(0, MOST_SYMBOLS), 0),
    "ofdm_pilot_spacing": Key(whole(2, LARGEST_FFT), 16),
    "wlan_scrambler": Key(FLAG, True),
    "beamforming": Key(one_of("ZF", "MMSE", "MRC"), "ZF"),
    "sample_rate": Key(number(1e3, 1e11), 5e6),
    "iq_bits": Key(one_of(8, 12, 16), 16),
    "frame_schedule": Key(_SCHEDULE),
    **SCHEDULE_COUNTS,
    **{f"{section}.{name}": key for section in SECTIONS for name, key in _MCS.items()},
    "max_frame": Key(whole(0, 2**64)),
    "bs_server_addr": Key(TEXT),
    "bs_server_port": Key(whole(0, 65535), 8000),
    "bs_rru_addr": Key(TEXT, "127.0.0.1"),
    "bs_rru_port": Key(whole(0, 65535), 9000),
    "fft_in_rru": Key(FLAG, False),
    "agora_branch": Key(one_of("master", "develop")),
    # These are read only to refuse the values that would change the signal.
    "freq_domain_channel": Key(FLAG),
    "adapt_ues": Key(FLAG),
    "ue_ant_offset": Key(whole(0, 2**31)),
    "ue_ant_total": Key(whole(0, 2**31)),
}
DEFAULTS = {name: key.default for name, key in KEYS.items()}
_KINDS = {name: key.kind for name, key in KEYS.items()}
_FLAT = record(_KINDS | {old: _KINDS[new[0]] for old, new in SUCCESSORS.items()}, is_open=True)

# Agora's threads, radios, logs and generator, and keys that Agora itself no longer reads.
_WITHOUT_EFFECT = """
    *_thread_num *core_offset exclude_cores *_block_size bigstation_mode dpdk_* log_* trace_file
    *mac_*_port mac_remote_addr ue_*_addr ue_*_port *gain* frequency nco_frequency beamsweep
    beacon_antenna *hw_framer tx_advance corr_scale ue_resync_period calibrate_* init_calib_repeat
    smooth_calib ofdm_rx_zero_prefix_client noise_level Zc UE
    zf_* correct_phase_shift hubs irises ref_ant
    dynamic_core flex_formats profiling_frame rp_*
"""


def is_without_effect(name: str) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in _WITHOUT_EFFECT.split())


def is_known(name: str) -> bool:
    return name in KEYS or name in SUCCESSORS or name in REFUSED or is_without_effect(name)


def suggestion(name: str) -> str:
    """A did-you-mean to end a sentence with, or nothing."""
    return f" (did you mean {' or '.join(close)}?)" if (close := closest(name, KEYS)) else ""


def flatten(config: Mapping[Any, object]) -> Settings:
    """Dotted keys, with the values of those that are read checked and in their plain form."""
    flat = {str(name): value for name, value in config.items() if name not in SECTIONS}
    for section in SECTIONS:
        for inner, value in validated(_SECTION, config.get(section, {}), section).items():
            if (name := f"{section}.{inner}") in flat:
                raise ValueError(f"{name} is given twice")
            flat[name] = value
    checked = validated(_FLAT, flat, "the config")
    return {name: checked[name] for name in flat}  # in the order in which they were given


def nest(settings: Settings) -> Settings:
    """The inverse of `flatten`."""
    config: Settings = {}
    for name, value in settings.items():
        section, _, inner = name.partition(".")
        if section in SECTIONS:
            config.setdefault(section, {})[inner] = value
        else:
            config[name] = value
    return config
