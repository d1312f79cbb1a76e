"""Fit the GPU profiles in configs/gpus to the paper's calibration figures, C1 to C15.

No parameter belongs to a policy or an experiment, and the headline table is never run. C4 to C6
are left out because their set-up is partly unknown (see docs/model.md), C12 is an input, and C15
needs a model of Agora.
"""

import argparse
import json
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from paper_experiments import Figure, Testbed
from scipy.optimize import least_squares

from megastation.devices.sim import GpuProfile, Links
from megastation.devices.sim.profile import StageFit, Watts


class Parameter(NamedTuple):
    guess: float
    least: float
    most: float


PARAMETERS = {
    "launch_us": Parameter(3.0, 1.6, 6.0),  # the least is a bare launch from C++
    "kernel_us": Parameter(5.0, 1.0, 15.0),
    "link_latency_us": Parameter(8.0, 1.0, 20.0),
    "step_ns": Parameter(75.0, 30.0, 300.0),  # the guess is cuPHY's time per LDPC edge
    "zf_step_ns": Parameter(1000.0, 100.0, 3000.0),
    "efficiency": Parameter(0.7, 0.1, 0.85),  # even a plain copy falls short of the peak
    "product_efficiency": Parameter(0.6, 0.1, 0.85),  # of EqDemodul and Precode
    "v100_slowness": Parameter(1.3, 1.0, 2.5),  # beyond what its data sheet explains
}
COMMIT_US = 1.3 * 12  # C12: one run of a GPU's own thread, which polls for commits
JITTER = 0.03  # assumed: no calibration figure gives a spread
LAUNCHES = {"PilotFFT": 3, "UpFFT": 3, "iFFT": 2, "ZF": 6}
H100_SLOWNESS = 1410 / 1980  # by the clocks, in MHz

TOLERANCE = 0.1  # a miss of this share costs as much as a parameter that is 2.7 times its guess
SOFT = {"C1": 3.0, "C7": 2.0, "C9": 2.0}  # a small difference, or a set-up that is partly unknown
FIT_FRAMES = 6


# Assumed, and not fitted: full power is the board's limit, for the PCIe cards and the H100 SXM.
WATTS = {"A100": Watts(50, 250), "V100": Watts(40, 250), "H100": Watts(100, 700)}


def profiles(values: dict[str, float]) -> dict[str, GpuProfile]:
    def gpu(
        name: str, *sheet: object, slowness: float, links=(12, 12, 64), **about: object
    ) -> GpuProfile:
        def stage(opcode: str) -> StageFit:
            step = values["zf_step_ns" if opcode == "ZF" else "step_ns"] * slowness
            share = values["product_efficiency" if opcode in products else "efficiency"]
            # A faster clock is already in the data sheet's rates.
            return StageFit(
                LAUNCHES.get(opcode, 1), round(step, 1), round(share / max(slowness, 1), 4)
            )

        products = ("EqDemodul", "Precode")
        return GpuProfile(
            name,
            *sheet,
            launch_us=round(values["launch_us"], 2),
            kernel_us=round(values["kernel_us"] * slowness, 2),
            commit_us=round(COMMIT_US, 2),
            jitter=JITTER,
            links=Links(*links, round(values["link_latency_us"], 2)),
            stages={opcode: stage(opcode) for opcode in ("default", *LAUNCHES, *products)},
            watts=WATTS[name],
            **about,
        )

    fitted = "Fitted to the MegaStation paper's figures by benchmarks/fit_model.py."
    scaled = (
        "The A100's fit, scaled by the H100 SXM's data sheet and clock, on PCIe 5 with a host "
        "that feeds four links. Never measured."
    )
    slowness = values["v100_slowness"]
    return {
        "a100": gpu("A100", "8.0", 108, 19.5, 1555, 40, slowness=1, source=fitted),
        "v100": gpu("V100", "7.0", 80, 14, 900, 32, slowness=slowness, source=fitted),
        "h100": gpu(
            "H100",
            "9.0",
            132,
            67,
            3350,
            80,
            slowness=H100_SLOWNESS,
            links=(50, 50, 200),
            source=scaled,
            extrapolated=True,
        ),
    }


def figures(values: dict[str, float]) -> list[Figure]:
    gpus = profiles(values)
    bed = Testbed(gpus["a100"], gpus["v100"], FIT_FRAMES)
    runs = bed.partial, bed.delayed, bed.end_to_end, bed.stages, bed.gpu_types, bed.small_sizes
    return [figure for run in runs for figure in run()]


def miss(figure: Figure) -> float:
    if figure.limit and figure.agrees:
        return 0.0
    return (figure.model / figure.paper - 1) / (TOLERANCE * SOFT.get(figure.claim, 1.0))


def fit(evaluations: int) -> dict[str, float]:
    """Works on 1 + the logarithm of each parameter over its guess, so that steps are relative."""
    guess, least, most = np.array(list(PARAMETERS.values())).T

    def values_at(point: np.ndarray) -> dict[str, float]:
        return dict(zip(PARAMETERS, (guess * np.exp(point - 1)).tolist(), strict=True))

    def residuals(point: np.ndarray) -> np.ndarray:
        return np.array([*map(miss, figures(values_at(point))), *(point - 1)])

    best = least_squares(
        residuals,
        np.ones(len(guess)),
        bounds=(1 + np.log(least / guess), 1 + np.log(most / guess)),
        loss="soft_l1",
        diff_step=math.log(1.08),  # wide enough to step over the jumps that waves make
        max_nfev=evaluations,
    )
    return values_at(best.x)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, help="write the profiles here, such as configs/gpus")
    parser.add_argument("--steps", type=int, default=12, help="of the search (default: 12)")
    arguments = parser.parse_args()

    values = fit(arguments.steps)
    for name, value in values.items():
        print(f"{name:20}{value:10.3f}")
    print(f"\n{'':53}{'paper':>8}{'modelled':>10}")
    for figure in figures(values):
        print(
            f"{figure.claim:5}{figure.what:48}{figure.paper:8g}{figure.model:10.2f} {figure.unit}"
        )
    if arguments.out:
        arguments.out.mkdir(parents=True, exist_ok=True)
        for name, profile in profiles(values).items():
            text = json.dumps(profile.to_json(), indent=2)
            (arguments.out / f"{name}.json").write_text(text + "\n")


if __name__ == "__main__":
    main()
