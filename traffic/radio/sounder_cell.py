"""The cell that a Sounder file describes, and the payloads that its users sent."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.reference import blocks, modulation, ofdm
from megastation.kernels.reference.arrays import power
from megastation.kernels.reference.pilots import common_pilot
from megastation.traffic.agora import keys
from megastation.traffic.radio.sounder import UPLINK, SounderFile

# What only Agora's own config can tell; the attributes give the rest.
FROM_CONFIG = (
    "freq_orthogonal_pilot",
    "pilot_sc_group_size",
    "client_ul_pilot_syms",
    "wlan_scrambler",
    "beamforming",
    "agora_branch",
)
SURE = 0.01  # a noise variance at which every soft bit of a sent point is certain
MOST_SENT_FRAMES = 64


def config_of(file: SounderFile) -> dict[str, object]:
    """The Agora config of the recorded cell."""
    if not file.uplink_slots:
        raise ValueError(f"{file.path} has pilots but no {UPLINK}, so there is nothing to decode")
    if not _names_a_code(file):
        raise _uncoded(file, "; if it is Agora's after all, name the config that made it")
    config = _from_config(file)
    first, subcarriers = _band(file)
    slots = file.pilot_slots
    users = file.count("CL_NUM", default=slots) if pilot_group(file) > 1 else slots
    if len(file.values("UL_PILOT_SLOTS")):
        config["client_ul_pilot_syms"] = file.count("UL_PILOT_SLOTS")
    if senders(file, users) is not None:
        config["spatial_streams"] = file.setting("spatial_streams")
    return config | {
        "bs_radio_num": file.antennas,
        "ue_radio_num": users,
        "fft_size": file.fft_size,
        "ofdm_data_num": subcarriers,
        "ofdm_data_start": first,
        "cp_size": file.cyclic_prefix,
        "ofdm_tx_zero_prefix": file.zero_prefix,
        "ofdm_tx_zero_postfix": file.zero_postfix,
        "ofdm_rx_zero_prefix_bs": file.zero_prefix,
        "sample_rate": file.number("RATE"),
        "frame_schedule": [file.schedule.replace("U", "U" * _symbols_in_slot(file, subcarriers))],
        "ul_mcs": _mcs(file),
    }


def pilot_group(file: SounderFile) -> int:
    """The most users that share the subcarriers of one pilot symbol."""
    given = keys.DEFAULTS | keys.flatten(_from_config(file))
    size = given["pilot_sc_group_size"] if given["freq_orthogonal_pilot"] else 1
    if not isinstance(size, int) or size < 1:
        raise ValueError(f"pilot_sc_group_size of {file.path} is {size!r}; it must be 1 or more")
    return size


def pilot_of(file: SounderFile) -> NDArray[np.complex64]:
    """As `SounderFile.pilot`; Agora's sequence if the file names none."""
    if (pilot := file.pilot()) is not None:
        return pilot
    first, count = _band(file)
    if count < 4 or first + count > file.fft_size:
        raise ValueError(f"{file.path} has no pilot, and its subcarriers do not fit its FFT")
    return np.asarray(np.pad(common_pilot(count), (first, file.fft_size - first - count)))


def _from_config(file: SounderFile) -> dict[str, object]:
    config = {key: value for key, value in file.json("CONFIG").items() if key in FROM_CONFIG}
    if file.count("CL_NUM", default=0) > file.pilot_slots:
        config["freq_orthogonal_pilot"] = True
    return config


def _names_a_code(file: SounderFile) -> bool:
    return bool(file.text("UL_MCS") or file.text("CONFIG"))


def _uncoded(file: SounderFile, advice: str = "") -> ValueError:
    return ValueError(
        f"{file.path} has no UL_MCS or CONFIG, so it holds the Sounder's own uncoded waveform, "
        f"which cannot be decoded (sense reads its pilots){advice}"
    )


def senders(file: SounderFile, users: int) -> NDArray[np.bool_] | None:
    """Who sends data, as [frame of the cycle][user]; None unless `spatial_streams` limits that."""
    if file.setting("adapt_ues"):
        raise ValueError(f"{file.path} was recorded with adapt_ues, and does not say who sent when")
    if (streams := file.setting("spatial_streams") or users) >= users:
        return None
    if (kind := file.setting("scheduler_type")) in ("proportional_fairness", "custom"):
        raise ValueError(
            f"{file.path} has {streams} spatial_streams for {users} users, and does not say whom "
            f"its scheduler_type, {kind}, chose; only round robin is supported"
        )
    return np.asarray((np.arange(users) - np.arange(users)[:, None]) % users < streams)


def _mcs(file: SounderFile) -> dict[str, object]:
    section = file.json("CONFIG").get("ul_mcs")
    given = {**(section if isinstance(section, Mapping) else {}), **file.json("UL_MCS")}
    if "mcs_index" not in given and file.text("CL_MODULATION"):
        given.setdefault("modulation", file.text("CL_MODULATION"))
    return {key: value for key, value in given.items() if f"ul_mcs.{key}" in keys.KEYS}


def _band(file: SounderFile) -> tuple[int, int]:
    """The first used subcarrier, and how many there are."""
    if (pilot := file.pilot()) is None:
        count = file.count("OFDM_DATA_NUM", "DATA_SUBCARRIER_NUM")
        return file.count("OFDM_DATA_START", default=(file.fft_size - count) // 2), count
    used = np.flatnonzero(pilot)
    if len(used) != used[-1] - used[0] + 1:
        raise ValueError(
            f"the pilot of {file.path} has gaps in its band, as in the Sounder's own uncoded "
            "802.11 waveform; only Agora's coded waveform can be decoded"
        )
    return int(used[0]), len(used)


def _symbols_in_slot(file: SounderFile, subcarriers: int) -> int:
    """The data symbols in an uplink slot.

    If a slot holds several pilots, an uplink slot may or may not hold as many symbols.
    """
    if file.repeats == 1:
        return 1
    if (sent := file.sent()) is not None:
        return max(min(int(sent.shape[-1]) // (2 * subcarriers), file.repeats), 1)
    number = next((number for number, whole in file.frames() if whole), None)
    if number is None:
        return 1
    slot, starts = ofdm.from_iq(file.read(UPLINK, number)[-1]), file.starts("U")[0]
    bodies = slot[:, starts[:, None] % file.slot_samples + np.arange(file.fft_size)]
    levels = power(bodies).sum(axis=(0, 2))
    is_copy = np.abs((bodies * bodies[:, :1].conj()).sum(axis=(0, 2))) > levels[0] / 2
    return 1 + int(np.cumprod((levels > levels[0] / 2)[1:] & ~is_copy[1:]).sum())


def check_cell(file: SounderFile, cell: Cell) -> None:
    """Refuse a cell that cannot be the one recorded."""
    if len(file.values("OFDM_PILOT")) and not _names_a_code(file):  # Agora writes no OFDM_PILOT
        raise _uncoded(file)
    first, subcarriers = _band(file)
    uplink = len(cell.symbols("U"))
    in_slot = min(max(uplink // max(file.uplink_slots, 1), 1), file.repeats)
    for name, recorded, wanted in (
        ("antennas", file.antennas, cell.antennas),
        ("as fft_size", file.fft_size, cell.fft_size),
        ("as cp_size", file.cyclic_prefix, cell.cyclic_prefix),
        ("subcarriers", subcarriers, cell.subcarriers),
        ("as its first subcarrier", first, cell.first_subcarrier),
        ("pilot symbols", file.pilot_slots, len(cell.symbols("P"))),
        ("uplink symbols", file.uplink_slots * in_slot, uplink),
    ):
        if recorded != wanted:
            raise ValueError(
                f"{file.path} has {recorded} {name} and the cell has {wanted}; "
                "leave the cell out to use the file's own"
            )
    if not cell.uplink:
        raise ValueError(f"{file.path} is a recording of the uplink, and the cell has none")


def sent_payloads(file: SounderFile, cell: Cell) -> NDArray[np.uint8] | None:
    """The sent payloads as [frame][data symbol][user][byte], if the file has them in this code."""
    link, sent = cell.uplink, file.sent()
    assert link is not None
    shape = (len(cell.symbols("U")), cell.users, cell.subcarriers)
    if sent is None or sent.dtype.kind != "f" or not 0 < len(sent) <= MOST_SENT_FRAMES:
        return None
    if sent.shape[3] != cell.users or math.prod(sent.shape[2:]) != 2 * math.prod(shape):
        return None
    points = np.nan_to_num(sent[:, 0].astype(np.float32)).view(np.complex64)
    points = points.reshape(*points.shape[:3], -1, cell.subcarriers).swapaxes(2, 3)
    points = points.reshape(-1, *shape)[:, cell.uplink_user_pilots :]
    llr = modulation.demap(points, np.float32(SURE), link.bits_per_point)
    payloads, decoded, _ = blocks.decode_payload(
        link, llr[..., : link.code.sent_bits], cell.scrambled
    )
    return np.asarray(payloads) if decoded.all() else None
