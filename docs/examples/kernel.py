"""A new kernel, from its reference to a frame on a pool: the power of each complex sample."""

from dataclasses import dataclass

import numpy as np

from megastation.apps.common.engine import Engine
from megastation.kernels.cpu.native import call
from megastation.kernels.cpu.vectors import Code, Floats, Value
from megastation.workloads.pipeline import Pipeline


def reference(source):
    return {"power": source["iq"].real ** 2 + source["iq"].imag ** 2}


@dataclass(frozen=True)
class Power:
    lanes: int

    def emit(self, code: Code, iq: Floats, power: Floats, count: Value) -> None:
        for vector in code.loop(count // self.lanes):  # a loop at run time
            pairs = (iq + vector * 2 * self.lanes).load(2 * self.lanes)
            re, im = (pairs.shuffle(range(first, 2 * self.lanes, 2)) for first in (0, 1))
            (power + vector * self.lanes).store((re * re).plus_product(im, im))
        for n in code.loop(count, count // self.lanes * self.lanes):  # the rest, one by one
            power[n] = iq[n * 2] * iq[n * 2] + iq[n * 2 + 1] * iq[n * 2 + 1]


def tuned(source):
    power = np.empty(source["iq"].shape, np.float32)
    call(Power(lanes=8), source["iq"], power, power.size)
    return {"power": power}


pipeline = Pipeline(seconds=1e-3)
samples = pipeline.load("samples", iq=(np.complex64, (1001,)))
powers = pipeline.step("Power", (reference, tuned), samples, power=(np.float32, (1001,)))
pipeline.store("result", powers)

source = {"iq": np.random.default_rng(0).standard_normal(2002, np.float32).view(np.complex64)}
with Engine(pipeline, devices="cpu") as engine:
    result = engine.process({"samples": source})["result"]
print("agrees with the reference:", np.allclose(result["power"], reference(source)["power"]))
