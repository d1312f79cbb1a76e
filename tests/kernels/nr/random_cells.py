"""Seeded configs of legal cells, with a leaning to the edges of every range."""

import random
from dataclasses import replace

from megastation.kernels.nr.cell import Dmrs
from megastation.kernels.nr.grant import FFT_SIZES
from megastation.traffic.nr.config import load_nr_cell

HIGHEST_MCS = {1: 28, 2: 27, 3: 28}


def random_config(seed):
    """Every block in it can be decoded from one transmission."""
    rng = random.Random(seed)
    while True:
        config = _config(rng)
        try:
            cell = load_nr_cell(config).cell
        except ValueError:
            continue
        if all(map(_stands_alone, cell.pusch + cell.pdsch)):
            return config


def random_grants(cell, seed):
    """The cell with other users, on stretches of the carrier that each have their own DM-RS."""
    rng = random.Random(seed)
    while True:
        users, prbs = [], cell.carrier.prbs
        for first, stop in (0, cut := rng.randint(1, prbs - 1)), (cut, prbs):
            dmrs, ports = _dmrs(rng)
            del ports[rng.randint(1, cell.most_layers) :]
            for user in _users(rng, stop - first, ports):
                users.append(user | {"first_prb": first + user["first_prb"], "dmrs": dmrs})
        try:
            other = load_nr_cell({"antennas": cell.antennas, "prbs": prbs, "users": users}).cell
            other = replace(cell, uplink=other.uplink, downlink=other.downlink)
        except ValueError:
            continue
        if all(map(_stands_alone, other.pusch + other.pdsch)) and not any(
            g.rv for g in other.uplink + other.downlink
        ):
            return other


def _stands_alone(channel):
    """Later redundancy versions lack information bits, unless they go round the buffer."""
    transport = channel.transport
    if channel.grant.rv:
        return transport.lengths[0] > 0.8 * transport.buffer_bits
    return transport.block_bits < 0.95 * transport.lengths[0]


def _dmrs(rng):
    kind, length = rng.choice([1, 2]), rng.choice([1, 2])
    dmrs = {"type": kind, "length": length, "position": rng.choice([2, 2, 3])}
    dmrs |= {"additional": rng.randint(0, 3 if length == 1 else 1), "n_id": rng.randrange(65536)}
    dmrs |= {"n_scid": rng.randint(0, 1), "groups_without_data": rng.randint(1, kind + 1)}
    ports = [
        n
        for n in range(Dmrs(kind, length).ports)
        if n // 2 % (kind + 1) < dmrs["groups_without_data"]
    ]
    rng.shuffle(ports)
    return dmrs, ports


def _config(rng):
    prbs = rng.choice([1, 2, 3, 5, 11, 17, 25, 33, 51, rng.randint(1, 80)])
    dmrs, ports = _dmrs(rng)
    del ports[rng.choice([1, 2, rng.randint(1, 12), 12]) :]
    config = {"standard": "nr", "direction": "both", "prbs": prbs, "dmrs": dmrs, "users": []}
    config["antennas"] = 2 * len(ports) + rng.choice([1, 2, 3, 8, 21])
    config["numerology"] = rng.randint(0, 4)
    config["first_slot"] = rng.randrange(10 << config["numerology"])
    config["input"] = rng.choice(["samples", "samples", "grid"])
    config |= {"harq": rng.random() < 0.3, "interpolate_time": rng.random() < 0.7}
    config |= _perhaps(rng, fft_size=rng.choice(FFT_SIZES))
    config |= _perhaps(rng, carrier_hz=rng.randrange(10**5, 6 * 10**6) * 5e3)
    config |= _perhaps(rng, symbols=rng.randint(4, 14))
    csi_rs = {"symbol": rng.randrange(14), "subcarrier": rng.randrange(4)}
    config |= _perhaps(rng, csi_rs=csi_rs | {"density": rng.choice([1, 3])})
    return config | {"users": list(_users(rng, prbs, ports))}


def _users(rng, prbs, ports):
    while ports:
        layers = rng.choice([1, 1, 2, 3, 4])
        yield _user(rng, prbs, ports[:layers])
        del ports[:layers]


def _user(rng, prbs, ports):
    first = rng.choice([0, rng.randrange(prbs)])
    user = {"first_prb": first, "prbs": rng.choice([prbs - first, rng.randint(1, prbs - first)])}
    user |= {"ports": ports, "n_id": rng.randrange(1024), "rnti": rng.randrange(1, 65536)}
    ptrs = {"time_density": rng.choice([1, 2, 4]), "frequency_density": rng.choice([2, 4])}
    if max(ports) < 4:
        user |= _perhaps(rng, ptrs=ptrs | {"offset": rng.randrange(4)})
    downlink = _coding(rng) | _perhaps(rng, ports=ports[: rng.randint(1, len(ports))])
    return user | _coding(rng) | _perhaps(rng, downlink=downlink)


def _coding(rng):
    table = rng.randint(1, 3)
    mcs = rng.choice([0, HIGHEST_MCS[table], rng.randint(0, HIGHEST_MCS[table])])
    return {"mcs_table": table, "mcs": mcs, "rv": rng.randrange(4) if mcs < 2 else 0}


def _perhaps(rng, **keys):
    return keys if rng.random() < 0.35 else {}
