"""NR cells beside Sionna's PUSCH: each decodes the other's slots, then error rates and speed.

It needs `pip install sionna`, version 2. The exit status is 1 if a check fails.
"""

import argparse
import os
import sys
import time
from dataclasses import replace

import numpy as np

import megastation
from megastation.devices.host import processor_name
from megastation.kernels.nr.cell import NrCell
from megastation.kernels.nr.coding import pack
from megastation.kernels.nr.samples import iq_to_grid
from megastation.traffic.channels import complex_normal
from megastation.traffic.nr.config import load_nr_cell
from megastation.traffic.nr.generator import SlotGenerator

try:
    import torch
    from sionna import phy
except ImportError as error:
    sys.exit(f"this needs `pip install sionna` ({error})")

TARGET_BLER, MOST_LOSS_DB, LEAST_SPEEDUP = 0.1, 0.3, 100
EXCHANGES = [
    {},
    {"mcs": 24, "mcs_table": 2, "dmrs": {"additional": 2, "n_id": 77, "n_scid": 1}},
    {"mcs": 8, "layers": 2, "n_id": 501, "first_slot": 7, "dmrs": {"type": 2, "length": 2}},
]
CURVES = [  # antennas, TDL model, delay spread, further keys
    (16, "A", 30e-9, {}),
    (16, "C", 300e-9, {}),
    (8, "B", 100e-9, {"mcs": 12, "dmrs": {"additional": 1}}),
    (4, "A", 30e-9, {}),
]


class Sionna:
    """Its transmitter and its default receiver: LS with linear interpolation, LMMSE, and 20
    iterations of belief propagation. It is told the true noise power, which ours estimates."""

    def __init__(self, cell: NrCell, slot: int = 0, **decoder: object) -> None:
        self.cell = cell
        configs = [self._config(user, slot) for user in range(cell.users)]
        self.transmitter = phy.nr.PUSCHTransmitter(configs)
        own = phy.nr.TBDecoder(self.transmitter._tb_encoder, **decoder) if decoder else None
        self.receiver = phy.nr.PUSCHReceiver(self.transmitter, tb_decoder=own)

    def _config(self, user: int, slot: int) -> object:
        carrier, grant = self.cell.carrier, self.cell.uplink[user]
        config, dmrs = phy.nr.PUSCHConfig(), grant.dmrs
        config.carrier.subcarrier_spacing = carrier.spacing_hz // 1000
        config.carrier.n_size_grid, config.carrier.slot_number = carrier.prbs, slot
        config.num_antenna_ports = config.num_layers = grant.layers
        config.n_rnti = grant.rnti
        config.tb.mcs_table, config.tb.mcs_index = grant.mcs_table, grant.mcs
        config.tb.n_id = grant.n_id
        config.dmrs.config_type, config.dmrs.length = dmrs.type, dmrs.length
        config.dmrs.additional_position = dmrs.additional
        config.dmrs.num_cdm_groups_without_data = dmrs.groups_without_data
        config.dmrs.n_id, config.dmrs.n_scid = dmrs.n_id, dmrs.n_scid
        config.dmrs.dmrs_port_set = list(grant.ports)
        return config

    def send(self, slots: int, model: str, spread: float) -> tuple[np.ndarray, np.ndarray]:
        """Through its own TDL channel: [slot][antenna][symbol][subcarrier], and the users' bits."""
        cell, grid = self.cell, self.transmitter.resource_grid
        tdl = phy.channel.tr38901.TDL(
            model, spread, 3.5e9, num_rx_ant=cell.antennas, num_tx_ant=cell.layers
        )
        points, bits = self.transmitter(slots)
        layers = points.reshape(slots, 1, cell.layers, *points.shape[-2:])
        heard = phy.channel.OFDMChannel(tdl, grid)(layers)
        return heard[:, 0].numpy(), bits.numpy().astype(np.uint8)

    def decode(self, grids: np.ndarray, noise: float) -> np.ndarray:
        with torch.inference_mode():
            bits = [self.receiver(torch.from_numpy(grid[None, None]), noise) for grid in grids]
        return torch.cat(bits).numpy().astype(np.uint8)


def decode(baseband: megastation.Baseband, grids: np.ndarray) -> np.ndarray:
    slots = (baseband.uplink(grid.swapaxes(0, 1)) for grid in grids)
    return np.array([[np.unpackbits(block.payload) for block in slot] for slot in slots])


def four_users(antennas: int, prbs: int, keys: dict) -> dict:
    return {"antennas": antennas, "users": 4, "prbs": prbs, "input": "grid", "harq": False} | keys


def exchange() -> bool:
    passed, rng = True, np.random.default_rng(0)
    for keys in EXCHANGES:
        config = load_nr_cell(four_users(16, 24, keys))
        sionna, slot = Sionna(config.cell, config.first_slot), config.first_slot
        grids, bits = sionna.send(2, "A", 30e-9)
        grids += 0.02 * complex_normal(rng, *grids.shape)
        with megastation.Baseband(config.config, devices="cpu") as baseband:
            here = np.array_equal(decode(baseband, grids), bits)
        ours = SlotGenerator(config.cell, 34, first_slot=slot).frame(0)
        grid = iq_to_grid(config.cell, ours.iq, slot)
        grid *= np.sqrt(config.cell.layers) / grid.std()
        there = np.array_equal(pack(sionna.decode(grid[None], 4e-4).ravel()), ours.uplink_payload)
        print(f"four users, {keys or 'defaults'}: theirs decode here {here}, ours there {there}")
        passed &= here and there
    return passed


def crossing(bler_at, start: float, step: float = 0.5) -> float:
    """The SNR at which the block error rate falls through the target."""
    rates = {start: bler_at(start)}
    direction = step if rates[start] > TARGET_BLER else -step
    for snr in start + direction * np.arange(1, 60):
        rates[snr], before = bler_at(snr), rates[snr - direction]
        if (rates[snr] > TARGET_BLER) != (before > TARGET_BLER):
            return snr - direction * (TARGET_BLER - rates[snr]) / (before - rates[snr])
    return np.inf


def error_rates(slots: int) -> bool:
    """Both receivers get the very same grids, and each SNR scales the same noise."""
    passed = True
    for antennas, model, spread, keys in CURVES:
        config = load_nr_cell(four_users(antennas, 24, keys))
        sionna = Sionna(config.cell)
        grids, bits = sionna.send(slots, model, spread)
        noise = complex_normal(np.random.default_rng(0), *grids.shape)

        def bler(receive, snr, grids=grids, noise=noise, bits=bits):
            power = 10 ** (-snr / 10)
            return np.mean((receive(grids + power**0.5 * noise, power) != bits).any(axis=-1))

        with megastation.Baseband(config.config, devices="cpu") as baseband:
            ours = crossing(lambda snr, b=baseband: bler(lambda g, _: decode(b, g), snr), 8.0)
        start = round(2 * ours) / 2 + 1
        theirs = crossing(lambda snr, s=sionna: bler(s.decode, snr), start)
        print(
            f"10% BLER, {antennas}x4, TDL-{model} {spread * 1e9:.0f} ns, {keys or 'MCS 20'}: "
            f"ours {ours:.2f} dB, Sionna {theirs:.2f} dB, over {bits[..., 0].size} blocks a point"
        )
        passed &= ours <= theirs + MOST_LOSS_DB
    return passed


def speed() -> bool:
    """On one core. Ours starts from time samples, and Sionna from the grid."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    torch.set_num_threads(1)
    cell = load_nr_cell("nr:64x8").cell
    slot = SlotGenerator(replace(cell, input="grid"), 25).frame(0)
    grid = iq_to_grid(replace(cell, input="grid"), slot.iq)
    grid *= np.sqrt(cell.layers) / grid.std()
    sionna = Sionna(cell, num_bp_iter=cell.iterations, cn_update="minsum")
    theirs, ratios = np.inf, {}
    for _ in range(2):
        started = time.perf_counter()
        bits = sionna.decode(grid[None], 10**-2.5)
        theirs = min(theirs, time.perf_counter() - started)
    is_right = np.array_equal(pack(bits.ravel()), slot.uplink_payload)
    print(f"nr:64x8 on one core of {processor_name()}: Sionna {theirs:.1f} s a slot")
    for name, stops in (("with early stop", True), (f"{cell.iterations} full iterations", False)):
        report = megastation.run("nr:64x8", set={"early_stop": stops}, devices="cpu", frames=100)
        ratios[name] = theirs * report.frames_per_s
        is_right &= report.bit_errors == 0
        print(
            f"  ours, {name}: {1e3 / report.frames_per_s:.1f} ms, {ratios[name]:.0f} times as fast"
        )
    os.sched_setaffinity(0, cores)
    return is_right and min(ratios.values()) >= LEAST_SPEEDUP


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="exchange, bler or speed; by default all")
    parser.add_argument("--slots", type=int, default=100, help="at each SNR")
    options = parser.parse_args()
    parts = {"exchange": exchange, "bler": lambda: error_rates(options.slots), "speed": speed}
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    phy.config.seed = 0
    passed = [parts[name]() for name in options.parts or parts]
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
