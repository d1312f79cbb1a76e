"""Compile every module that `gpu_check.py` will need, on all cores at once, into the cache."""

import argparse
import os
from pathlib import Path

import gpu_goals
import gpu_times
from gpu_check import SMALL, SMALL_NR, VARIED_NR

from megastation.devices.cuda import cuda_spec
from megastation.devices.cuda.checks import compile_ahead, modules_of
from megastation.kernels.cuda.background import hold_module
from megastation.tools import calibration, selftest
from megastation.traffic.cells import load_cell
from megastation.traffic.standards import load_any_cell


def cells(short: bool) -> list:
    goals = gpu_goals.SHORT if short else gpu_goals.FULL
    name, keys = goals.large
    usual = ("16x4", SMALL) if short else ("64x16", {})
    named = [(name, keys | {"iq_bits": bits}, None) for bits in (16, 8)]
    named += [(*each, None) for each in goals.rus]
    named += [(*usual, "both")]
    for size in ["16x4"] if short else gpu_times.SIZES:
        named += [(size, usual[1] | gpu_times.FULL_ITERATIONS, "both")]
    for size, keys in [usual] if short else [(size, {}) for size in calibration.SIZES]:
        named += [(size, keys | calibration.ONE_ITERATION, "both")]
    slots = [("nr:8x2", SMALL_NR)]
    slots += [] if short else [("nr:64x8", {}), ("nr:8x2", SMALL_NR | VARIED_NR)]
    named += [(*each, direction) for each in slots for direction in ("up", "down")]
    found = [load_any_cell(*each).cell for each in named]
    cases = Path(os.environ.get("MEGASTATION_SHARED", "none"), "agora", "cases")
    found += [load_cell(path).cell for path in cases.glob("*/config.json") if not short]
    return [*found, gpu_goals.decoder_cell(goals)]


def modules(short: bool) -> list:
    return list(dict.fromkeys([*selftest.modules(short), *modules_of(cells(short)), hold_module()]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true")
    wanted = modules(parser.parse_args().short)
    compile_ahead(cuda_spec("0", 1).gpus[0], wanted)
    print(f"{len(wanted)} modules are ready")


if __name__ == "__main__":
    main()
