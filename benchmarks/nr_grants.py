"""What it costs to give each slot its own grants.

    python benchmarks/nr_grants.py [CELL ...]

Users share the carrier equally, and draw their RNTI, MCS, last PRBs and scrambling anew for each
slot. Each slot is decoded once with grants that `Baseband` has never seen, then again with the
same ones, and then by a cell that has them as its own users.
"""

import argparse
import random
import time
from statistics import median

import megastation
from megastation.kernels.nr.assignment import Assignment
from megastation.kernels.nr.slot import plan_of
from megastation.traffic.nr.config import load_nr_cell
from megastation.traffic.nr.grants import GrantReader

CELLS = "nr:4x2:51", "nr:16x4:106", "nr:16x4:273", "nr:64x8:273"
FIXED_SLOTS = 3  # each has to be compiled


def grants_of(rng, users, prbs):
    return [
        {
            "rnti": rnti,
            "mcs": rng.randint(10, 20),
            "prbs": prbs - rng.randrange(prbs // 4),
            "n_id": rng.randrange(1024),
        }
        for rnti in rng.sample(range(1, 65536), users)
    ]


def timed(call, *arguments, **keywords):
    start = time.perf_counter()
    result = call(*arguments, **keywords)
    return time.perf_counter() - start, result


def host_seconds(name, keys, slots):
    """From a slot's dicts to its control input."""
    config, rng = load_nr_cell(name, keys), random.Random(1)
    reader = GrantReader(config)
    plan, users = plan_of(reader.cell), config.cell.users

    def control(grants, slot):
        return Assignment(plan, reader.read(grants, "up", slot)[1], ()).control(slot)

    drawn = (grants_of(rng, users, keys["prbs"]) for _ in range(slots))
    return median(timed(control, grants, slot)[0] for slot, grants in enumerate(drawn)) / users


def measure(name, prbs, slots):
    keys, rng = {"prbs": prbs, "direction": "up"}, random.Random(0)
    users = megastation.Transmitter(name, set=keys, channel="tdl-a", snr=30)
    count, new, repeated, beside_fixed = len(users.block_bytes()), [], [], []
    with megastation.Baseband(name, set=keys, devices="cpu", threads=1) as baseband:
        for slot in range(slots):
            grants = grants_of(rng, count, prbs)
            iq = users.uplink(users.random_payload(slot, grants=grants), slot=slot, grants=grants)
            iq = (iq[..., None].view("f4") * (8000 / abs(iq).max())).round().astype("i2")
            # Another slot first, since making the samples has emptied the caches.
            baseband.uplink(iq, slot=slot, grants=[{**each, "mcs": 0} for each in grants[:1]])
            for times in new, repeated:
                seconds, blocks = timed(baseband.uplink, iq, slot=slot, grants=grants)
                assert all(block.crc_ok for block in blocks)
                times.append(seconds)
            if slot < FIXED_SLOTS:
                own = keys | {"users": grants}
                with megastation.Baseband(name, set=own, devices="cpu", threads=1) as fixed:
                    pairs = [
                        timed(baseband.uplink, iq, slot=slot, grants=grants)[0]
                        / timed(fixed.uplink, iq, slot=slot)[0]
                        for _ in range(15)
                    ]
                beside_fixed += pairs[1:]
    ratio = median(a / b for a, b in zip(new, repeated, strict=True))
    return median(new), ratio, median(beside_fixed), host_seconds(name, keys, 10 * slots)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cells", nargs="*", default=CELLS, metavar="nr:ANTENNASxUSERS:PRBS")
    parser.add_argument("--slots", type=int, default=40)
    options = parser.parse_args()
    print("| Cell | PRB | New grants, ms | Over repeated | Over fixed | Host, us a grant |")
    print("|---|--:|--:|--:|--:|--:|")
    for cell in options.cells:
        name, prbs = cell.rsplit(":", 1)
        seconds, repeated, fixed, host = measure(name, int(prbs), options.slots)
        figures = f"{1e3 * seconds:.2f} | {repeated:.2f} | {fixed:.2f} | {1e6 * host:.0f}"
        print(f"| `{name}` | {prbs} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
