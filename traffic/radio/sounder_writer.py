"""Writes a base station's samples as Agora's recorder does."""

import json
import time
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import MODULATIONS, Cell
from megastation.kernels.reference.pilots import common_pilot
from megastation.traffic.radio.sounder import (
    BURST,
    FORMAT,
    GROUP,
    PILOTS,
    SENT,
    UPLINK,
    VERSION,
    import_h5py,
)

GROWTH = 2000  # frames


class SounderWriter:
    """A Sounder file. `sent`, [U symbol][user][subcarrier], is the same in every frame."""

    def __init__(
        self,
        path: Path,
        cell: Cell,
        config: Mapping[str, Any],
        sent: NDArray[np.complex64],
        sample_rate: float,
        frequency: float,
        burst: int,
    ) -> None:
        h5py = import_h5py()
        gains = _gains(config)
        self._file = h5py.File(path, "w")
        self._group = self._file.create_group(GROUP)
        self._rows, self._frames = {}, 0
        for name, letter in ((PILOTS, "P"), (UPLINK, "U")):
            self._rows[name] = [cell.received_symbols.index(each) for each in cell.symbols(letter)]
            frame = (1, len(self._rows[name]), cell.antennas, 2 * cell.samples)
            chunk = (1, 1, 1, 1, frame[-1])
            self._group.create_dataset(
                name, (GROWTH, *frame), ">i2", maxshape=(None, *frame), chunks=chunk
            )
        self._group[SENT] = np.ascontiguousarray(sent, "<c8").view("<f4")[None, None]

        pilot = common_pilot(cell.subcarriers).astype(np.complex128)
        guards = cell.first_subcarrier, cell.fft_size - cell.first_subcarrier - cell.subcarriers
        floats = {
            "RATE": sample_rate,
            "FREQ": frequency,
            "OFDM_PILOT_F": np.pad(pilot, guards).view(np.float64),
            "OFDM_PILOT_SC_VALS": pilot.view(np.float64),
        }
        signed = {"BS_BEAMSWEEP": 0, "RECIPROCAL_CALIB": 0, "UL_DATA_FRAME_NUM": 1}
        for values, kind in (
            (_texts(cell, config), h5py.string_dtype()),
            (floats | gains, "<f8"),
            (_counts(cell) | {BURST: burst}, ">u4"),
            (signed, ">i4"),
        ):
            for names, value in values.items():
                for name in names.split():
                    self._group.attrs[name] = np.array(value, kind, ndmin=1)

    def write(self, number: int, iq: NDArray[np.int16]) -> None:
        """One frame's [received symbol][antenna][sample][I, Q]."""
        for name, rows in self._rows.items():
            dataset = self._group[name]
            if number >= len(dataset):
                dataset.resize((number // GROWTH + 1) * GROWTH, axis=0)
            dataset[number, 0] = iq[rows].reshape(dataset.shape[2:])
        self._frames = number + 1

    def close(self) -> None:
        self._group.attrs["MAX_FRAME"] = np.array([self._frames], ">u4")
        self._file.close()


def _gains(config: Mapping[str, Any]) -> dict[str, Any]:
    gains = {}
    for side, prefix in (("BS", ""), ("CL", "ue_")):
        for name in ("rx_gain_a", "tx_gain_a", "rx_gain_b", "tx_gain_b"):
            value = config.get(prefix + name, 0.0)
            if not all(isinstance(each, Real) for each in np.array(value, object).ravel()):
                raise ValueError(f"{prefix}{name} is {value!r}; it must be a number or a list")
            gains[f"{side}_{name.upper()}"] = value
    return gains


def _texts(cell: Cell, config: Mapping[str, Any]) -> dict[str, Any]:
    assert cell.uplink is not None
    bits = cell.uplink.bits_per_point
    return {
        "SOFTWARE": "MEGASTATION",
        "TIME": time.strftime("%d-%m-%Y %H-%M-%S"),
        "CONFIG": json.dumps(config),
        "UL_MCS": json.dumps(config.get("ul_mcs", {})),
        "DL_MCS": json.dumps(config.get("dl_mcs", {})),
        "BS_FRAME_SCHED": cell.schedule,
        "PILOT_SEQ_TYPE": "zadoff-chu",
        "CL_MODULATION": next(name for name, each in MODULATIONS.items() if each == bits),
        "BS_HUB_ID": "",
        "BS_SDR_ID": "station",
        "CL_SDR_ID": "user",
    }


def _counts(cell: Cell) -> dict[str, Any]:
    """The file's integer attributes. A key lists all the names that share a value."""
    return {
        VERSION: FORMAT,
        "SLOT_SAMP_LEN": cell.samples,
        "CP_LEN": cell.cyclic_prefix,
        "FFT_SIZE OFDM_CA_NUM": cell.fft_size,
        "OFDM_DATA_NUM DATA_SUBCARRIER_NUM": cell.subcarriers,
        "OFDM_DATA_START": cell.first_subcarrier,
        "OFDM_DATA_STOP": cell.first_subcarrier + cell.subcarriers,
        "OFDM_DATA_SC OFDM_PILOT_SC": cell.first_subcarrier + np.arange(cell.subcarriers),
        "OFDM_PILOT_SPACING": cell.downlink_pilot_spacing,
        "PREFIX_LEN TX_ZERO_PREFIX_LEN": cell.zero_prefix,
        "POSTFIX_LEN TX_ZERO_POSTFIX_LEN": cell.zero_postfix,
        "BS_FRAME_LEN": len(cell.schedule),
        "PILOT_SLOTS PILOT_NUM": len(cell.symbols("P")),
        "UL_SLOTS": len(cell.symbols("U")),
        "UL_PILOT_SLOTS": cell.uplink_user_pilots,
        "DL_SLOTS DL_PILOT_SLOTS UL_CAL_SLOTS DL_CAL_SLOTS BS_BEACON_ANT ANT_OFFSET": 0,
        "BS_NUM_CELLS": 1,
        "ANT_NUM ANT_TOTAL BS_CH_PER_RADIO": cell.antennas,
        "CL_NUM CL_CH_PER_RADIO": cell.users,
    }
