"""Scenarios that are hard to schedule, drawn from a seed. Each is a scenario file's document."""

import random
from typing import Any

KINDS = ("tenants", "fragments", "bursts", "unlike", "mixed-pool", "lost-gpu", "bursts-tenants")
SPAN_MS = 200  # in which tenants come and go, and GPUs are lost
MOST_RUS = 8
SMS = {"a100": 108, "v100": 80}
# Each size's rough share of one A100, whose link fills first, and deadlines that it can meet.
CELLS = {
    "32x8": (0.2, (1.5, 2, 3, 4)),
    "64x16": (0.3, (1.5, 2, 3, 4)),
    "64x32": (0.35, (1.5, 2, 3, 4)),
    "128x32": (0.6, (2, 2.5, 3, 4)),
    "128x64": (0.65, (2.5, 3, 4)),
    "256x64": (1.2, (3.5, 4)),
}


def hard_scenario(seed: int) -> tuple[str, dict[str, Any]]:
    """Return a scenario's kind and its document. Consecutive seeds go round the kinds."""
    kind, chance = KINDS[seed % len(KINDS)], random.Random(seed)
    count = chance.randint(2, 5)
    v100s = chance.randint(1, count - 1) if kind == "mixed-pool" or chance.random() < 0.2 else 0
    gpus = ["a100"] * (count - v100s) + ["v100"] * v100s
    names = "+".join(f"{name}x{gpus.count(name)}" for name in dict.fromkeys(gpus))
    pool: dict[str, Any] = {"devices": f"sim:{names}"}
    room = count * chance.uniform(0.55, 0.9)
    if "tenants" in kind:
        beside = chance.sample(range(count), chance.randint(1, count - 1))
        pool["background"] = [_tenant(chance, id, SMS[gpus[id]]) for id in sorted(beside)]
        room *= 1 - 0.4 * len(beside) / count
    elif kind == "fragments":
        free = [chance.randint(12, 48) for _ in gpus]
        pool["background"] = [
            {"device": id, "sms": SMS[gpu] - free[id]} for id, gpu in enumerate(gpus)
        ]
        room *= sum(free) / count / 45
    elif kind == "lost-gpu":
        lost, time = chance.randrange(count), chance.randint(20, SPAN_MS // 2)
        back = [f"add:{lost}@{time + chance.randint(30, 80)}ms"] * chance.randint(0, 1)
        pool["faults"] = [f"remove:{lost}@{time}ms", *back]
        room *= (count - 0.7) / count
    return kind, {"format": 1, "rus": _radio_units(chance, kind, room), "pool": pool}


def _tenant(chance: random.Random, device: int, sms: int) -> dict[str, Any]:
    start = chance.randrange(SPAN_MS // 2)
    when = {"device": device, "from_ms": start, "until_ms": start + chance.randint(50, SPAN_MS)}
    if chance.random() < 0.6:
        return when | {"sms": round(sms * chance.uniform(0.6, 0.96))}
    inner = chance.choice((256, 512, 1024, 2048))
    return when | {"kernels": 10_000, "product": [1280, 1024, inner]}


def _radio_units(chance: random.Random, kind: str, room: float) -> list[dict[str, Any]]:
    """Draw RUs until they fill `room` GPUs on average, and at least two."""
    is_unlike = kind == "unlike" or chance.random() < 0.4
    is_in_phase = chance.random() < 0.5
    least = room / MOST_RUS * (1.5 if "bursts" in kind else 0.8)
    sizes = [size for size, (share, _) in CELLS.items() if least <= share <= max(room / 2, 0.3)]
    size, direction = chance.choice(sizes), chance.choice(("up", "down"))
    deadline = chance.choice(CELLS[size][1])
    rus: list[dict[str, Any]] = []
    while len(rus) < MOST_RUS:
        if is_unlike:
            size, direction = chance.choice(sizes), chance.choice(("up", "down"))
            deadline = chance.choice(CELLS[size][1])
        ru: dict[str, Any] = {"deadline_ms": deadline}
        if not is_in_phase:
            ru["offset_ms"] = round(chance.random(), 2)
        share = round(chance.uniform(0.3, 0.7), 2) if "bursts" in kind else 1
        if share < 1:
            ru["load"] = {"share": share, "burst_ms": chance.choice((4, 8, 16))}
        room -= share * CELLS[size][0]
        if room < 0 and len(rus) >= 2:
            break
        rus.append({"cell": f"paper:{size}", "direction": direction, **ru})
    return rus
