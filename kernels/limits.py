"""Limits on a cell's sizes. Compiled kernels check no bounds, so they rely on these."""

from megastation.kernels.cell import MODULATIONS, Cell
from megastation.kernels.checks import check_count
from megastation.kernels.reference.pilots import downlink_data_subcarriers


def check_cell(cell: Cell, zf_parts: int) -> None:
    """Refuse a cell that would take a kernel out of bounds."""
    for name in ("antennas", "users", "group_size", "downlink_pilot_spacing"):
        check_count(name, getattr(cell, name), 1)
    for name in ("zero_prefix", "zero_postfix"):
        check_count(name, getattr(cell, name), 0)
    check_count("subcarriers", cell.subcarriers, 3, cell.fft_size)
    check_count("subcarriers modulo group_size", cell.subcarriers % cell.group_size, 0, 0)
    check_count("cyclic_prefix", cell.cyclic_prefix, 0, cell.fft_size)
    check_count("receive_offset", cell.receive_offset, 0, cell.zero_prefix + cell.zero_postfix)
    check_count("zf_parts", zf_parts, 1, cell.groups)
    check_count(
        "the count of P symbols", len(cell.pilot_symbols), -(-cell.users // cell.group_size)
    )
    points = cell.subcarriers, len(downlink_data_subcarriers(cell))
    for link, count in zip((cell.uplink, cell.downlink), points, strict=True):
        if link:
            if (bits := link.bits_per_point) not in MODULATIONS.values():
                raise ValueError(f"bits_per_point is {bits}; it must be 2, 4, 6 or 8")
            check_count("a block's sent bits", link.code.sent_bits, 1, count * bits)
            check_count("iterations", link.iterations, 1, 255)
