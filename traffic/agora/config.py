"""From Agora's settings to a checked `Cell`."""

import math

from megastation.kernels.cell import MODULATIONS, Cell, Link, Reference
from megastation.kernels.code import INFO_COLUMNS, PUNCTURED_COLUMNS, LdpcCode, lifting_sets
from megastation.traffic.agora.keys import MOST_ANTENNAS, MOST_USERS, Settings
from megastation.traffic.agora.mac import HEADER_BYTES
from megastation.traffic.agora.mcs import MCS, nearest_rate
from megastation.traffic.agora.schedule import antenna_count, group_size, user_count

LARGEST_Z = 256  # Agora's cap; the standard goes on to 384
LARGEST_ARRAY = 2**31  # bytes of one frame's samples, or of its channel estimate


def choose_code(
    points: int, bits_per_point: int, rate: float, graph: int, most_bits: int
) -> LdpcCode:
    """Agora's code for `points` subcarriers or, where that overruns `most_bits`, one that fits."""
    columns = INFO_COLUMNS[graph]
    budget = math.floor(points * rate * bits_per_point)
    sent_columns = math.floor(columns / rate + 0.5)
    # Agora's search falls through to its cap when the budget is exactly a block's size.
    exact = budget % columns == 0 and budget // columns in lifting_sets()
    sizes = [
        z
        for z in lifting_sets()
        if z <= LARGEST_Z
        and (columns * z < budget or (exact and z == LARGEST_Z))
        and sent_columns * z <= most_bits
    ]
    if not sizes or columns * sizes[-1] // 8 <= HEADER_BYTES:
        raise ValueError(
            f"{points} subcarriers carry only {budget} information bits, too few for a code block "
            f"with more than the {HEADER_BYTES}-byte header; raise ofdm_data_num or the modulation"
        )
    return LdpcCode(graph, sizes[-1], sent_columns - columns + PUNCTURED_COLUMNS)


def _modulation_and_rate(settings: Settings, section: str, notes: list[str]) -> tuple[int, float]:
    if (index := settings[f"{section}.mcs_index"]) is not None:
        return MCS[int(index)]
    bits, rate = MODULATIONS[settings[f"{section}.modulation"]], settings[f"{section}.code_rate"]
    if settings["agora_branch"] != "develop":
        return bits, rate
    if abs((nearest := nearest_rate(bits, rate)) - rate) > 0.005:
        notes.append(
            f"{section}.code_rate {rate:g} becomes {nearest * 1024:g}/1024, the nearest in the "
            "table of Agora's develop branch"
        )
    return bits, nearest


def _link(settings: Settings, section: str, notes: list[str]) -> Link:
    bits, rate = _modulation_and_rate(settings, section, notes)
    graph = settings[f"{section}.base_graph"]
    points = free = settings["ofdm_data_num"]
    if section == "dl_mcs":
        # Agora rounds the number of pilots down, although a partial last run has one too.
        spacing = settings["ofdm_pilot_spacing"]
        points, free = points - points // spacing, points - math.ceil(points / spacing)
    try:
        code = choose_code(points, bits, rate, graph, free * bits)
    except ValueError as error:
        index = settings[f"{section}.mcs_index"]
        cause = f"code_rate {rate:g}" if index is None else f"mcs_index {index} (rate {rate:.3f})"
        raise ValueError(f"with {section}.{cause}, {error}") from None
    if (blocks := free * bits // code.sent_bits) > 1:
        notes.append(f"{section} leaves room for {blocks} code blocks in a symbol; one is sent")
    iterations = settings[f"{section}.decoderIter"]
    return Link(bits, code, iterations, settings[f"{section}.earlyTermination"])


def _streams(settings: Settings) -> int | None:
    """The users that are served in one frame, or None if all always are."""
    users, streams = user_count(settings), settings["spatial_streams"]
    if streams and streams > users:
        raise ValueError(f"spatial_streams is {streams}; it must be at most the {users} user(s)")
    return None if streams == users else streams


def _reference(settings: Settings, schedule: str) -> tuple[Reference | None, tuple[int, ...]]:
    """The calibration's reference antenna, if any, and the antennas that serve no user.

    As in Agora, calibration needs both C and L symbols.
    """
    radios, channels = settings["bs_radio_num"], len(settings["channel"])
    radio = radios - 1 if settings["reference_radio"] is None else settings["reference_radio"]
    is_outside = settings["external_ref_node"]
    if radio >= radios or (is_outside and radio != radios - 1):
        wanted = f"the last, {radios - 1}" if is_outside else f"below bs_radio_num, {radios}"
        raise ValueError(f"reference_radio is {radio}; it must be {wanted}")
    own = tuple(range(radio * channels, (radio + 1) * channels))
    if not set("CLD") <= set(schedule):
        return None, own * is_outside
    if settings["cells"] > 1:
        raise ValueError("calibrating several cells is not supported: replace C and L with G")
    offsets = (settings[f"ofdm_rx_zero_prefix_cal_{side}"] for side in ("ul", "dl"))
    # A radio does not hear itself, so the reference's second antenna cannot be calibrated.
    return Reference(own[0], (radios - is_outside) * channels, *offsets), own[not is_outside :]


def refuse_unsupported(settings: Settings) -> None:
    users = user_count(settings)
    unsupported = {
        "freq_domain_channel": (False, "the channel simulator's frequency-domain mode"),
        "adapt_ues": (False, "a changing number of users"),
        "ue_ant_offset": (0, "serving a slice of the users"),
        "ue_ant_total": (users, "serving a slice of the users"),
    }
    for key, (harmless, feature) in unsupported.items():
        if settings[key] not in (None, harmless):
            raise ValueError(
                f"{key} is {settings[key]}, but {feature} is not supported: remove the key"
            )


def _check_array(cell: Cell, cells: int) -> None:
    if cell.antennas > MOST_ANTENNAS or cell.users > MOST_USERS:
        raise ValueError(f"the cell is {cell.mimo}; the limit is {MOST_ANTENNAS}x{MOST_USERS}")
    if not cell.array_size:
        raise ValueError("the only radio is the external_ref_node, so no antenna serves the users")
    if cell.beamformer == "ZF" and cell.array_size < cell.streams:
        raise ValueError(
            f"zero-forcing cannot separate {cell.streams} users with {cell.array_size} antennas; "
            "use at least as many antennas as users, or set beamforming to MMSE"
        )
    if cell.antennas % cells:
        raise ValueError(f"cells is {cells}; it must divide the {cell.antennas} antennas")
    sizes = {
        "samples": 4 * len(cell.schedule) * cell.antennas * cell.samples,
        "channel estimate": 8 * cell.antennas * cell.users * cell.groups,
    }
    for name, size in sizes.items():
        if size > LARGEST_ARRAY:
            raise ValueError(
                f"a frame's {name} would take {size / 2**30:.2f} GiB; "
                f"the limit is {LARGEST_ARRAY / 2**30:g} GiB"
            )


def _check_symbol(cell: Cell) -> None:
    size, used = cell.fft_size, cell.subcarriers
    if size % 2 or pow(30, size.bit_length(), size):
        raise ValueError(f"fft_size is {size}; it must be even, with no prime factor above 5")
    if used > size or used % 8:
        raise ValueError(
            f"ofdm_data_num is {used}; it must be a multiple of 8 up to fft_size, {size}"
        )
    if cell.first_subcarrier + used > size:
        raise ValueError(
            f"ofdm_data_start is {cell.first_subcarrier}; {used} subcarriers in an FFT of {size} "
            f"allow at most {size - used}"
        )
    if used % cell.group_size:
        raise ValueError(
            f"pilot_sc_group_size is {cell.group_size}; it must divide ofdm_data_num, {used}"
        )
    if cell.cyclic_prefix > size:
        raise ValueError(f"cp_size is {cell.cyclic_prefix}; it must be at most fft_size, {size}")
    offsets = {"bs": cell.receive_offset}
    if own := cell.reference:
        offsets |= {"cal_ul": own.uplink_offset, "cal_dl": own.downlink_offset}
    for name, offset in offsets.items():
        if offset > (padding := cell.zero_prefix + cell.zero_postfix):
            raise ValueError(
                f"ofdm_rx_zero_prefix_{name} is {offset}, so the FFT window overruns the "
                f"symbol; it must be at most the zero prefix and postfix together, {padding}"
            )


def symbol_samples(settings: Settings) -> int:
    parts = ("ofdm_tx_zero_prefix", "cp_size", "fft_size", "ofdm_tx_zero_postfix")
    return sum(int(settings[part]) for part in parts)


def build_cell(settings: Settings, schedule: str, notes: list[str]) -> Cell:
    """`settings` holds every key, and `schedule` has been checked against it."""
    start = settings["ofdm_data_start"]
    centred = 8 * ((settings["fft_size"] - settings["ofdm_data_num"]) // 16)
    up, down = "U" in schedule, "D" in schedule
    reference, outside = _reference(settings, schedule)
    cell = Cell(
        antennas=antenna_count(settings),
        users=user_count(settings),
        schedule=schedule,
        uplink=_link(settings, "ul_mcs", notes) if up else None,
        downlink=_link(settings, "dl_mcs", notes) if down else None,
        fft_size=settings["fft_size"],
        subcarriers=settings["ofdm_data_num"],
        first_subcarrier=centred if start is None else start,
        group_size=group_size(settings),
        cyclic_prefix=settings["cp_size"],
        zero_prefix=settings["ofdm_tx_zero_prefix"],
        zero_postfix=settings["ofdm_tx_zero_postfix"],
        receive_offset=settings["ofdm_rx_zero_prefix_bs"],
        uplink_user_pilots=settings["client_ul_pilot_syms"] if up else 0,
        downlink_user_pilots=settings["client_dl_pilot_syms"] if down else 0,
        downlink_pilot_spacing=settings["ofdm_pilot_spacing"],
        scrambled=settings["wlan_scrambler"],
        beamformer=settings["beamforming"],
        frame_seconds=len(schedule) * symbol_samples(settings) / settings["sample_rate"],
        iq_bits=settings["iq_bits"],
        spatial_streams=_streams(settings),
        outside=outside,
        reference=reference,
    )
    _check_symbol(cell)
    _check_array(cell, settings["cells"])
    if cell.receive_offset != cell.zero_prefix:
        notes.append(
            f"ofdm_rx_zero_prefix_bs is {cell.receive_offset} but ofdm_tx_zero_prefix is "
            f"{cell.zero_prefix}, so files from Agora's own generator will not decode"
        )
    if cell.spatial_streams and settings["scheduler_type"] not in (None, "round_robbin"):
        notes.append(
            f"scheduler_type is {settings['scheduler_type']}, but users take turns by round robin; "
            "an input's users must have done so too"
        )
    if down and not reference and set("CL") & set(schedule):
        notes.append("calibration needs both C and L symbols, so the downlink is uncalibrated")
    if cell.subcarriers == cell.fft_size:
        notes.append("no FFT bin is unused, so the receiver cannot measure the noise")
    return cell
