from functools import partial

import numpy as np
import pytest

from megastation.apps.common.engine import Engine
from megastation.kernels.reference.arrays import module_of
from megastation.workloads.pipeline import Pipeline
from tests.stand_ins.fixtures import machine, two_gpus  # noqa: F401


def transform(source):
    return {"bins": module_of(source["iq"]).fft.fft(source["iq"]), "gain": source["gain"]}


def scale(sign, spectrum, window):
    return {"bins": sign * spectrum["bins"] * spectrum["gain"] * window["taps"]}


def two_branches():
    pipeline, bins = Pipeline(1e-3), (np.complex64, (3, 32))
    window = pipeline.load("window", taps=(np.int8, (32,)))
    samples = pipeline.load("samples", gain=(np.int8, ()), iq=bins)
    spectrum = pipeline.step("FFT", transform, samples, gain=(np.float64, ()), bins=bins)
    for name, sign in (("plus", 1), ("minus", -1)):
        pipeline.strand()
        pipeline.store(
            name, pipeline.step("Scale", partial(scale, sign), spectrum, window, bins=bins)
        )
    return pipeline


def frames(count):
    rng = np.random.default_rng(0)
    return [
        {
            "window": {"taps": rng.integers(1, 9, 32)},
            "samples": {"gain": number + 1, "iq": rng.normal(size=(3, 32))},
        }
        for number in range(count)
    ]


def check(inputs, outputs):
    for given, output in zip(inputs, outputs, strict=True):
        samples = given["samples"]
        expected = np.fft.fft(samples["iq"]) * samples["gain"] * given["window"]["taps"]
        np.testing.assert_allclose(output["plus"]["bins"], expected, atol=1e-2)
        np.testing.assert_allclose(output["minus"]["bins"], -expected, atol=1e-2)


@pytest.mark.parametrize("policy", ["auto", "megastation", "frame", "symbol", "task"])
def test_outputs_come_in_order_while_devices_come_and_go(policy):
    inputs = frames(30)

    def with_faults(engine):
        for number, frame in enumerate(inputs):
            if event := {10: "remove:0", 20: "add:0"}.get(number):
                engine.fault(event)
            yield frame

    with Engine(two_branches(), devices="cpu:3", policy=policy) as engine:
        check(inputs, list(engine.stream(with_faults(engine))))
        assert engine.latency > 0 and engine.stage_seconds()["FFT"] > 0


def test_gpus_run_the_steps_under_cupy(two_gpus):  # noqa: F811
    inputs = frames(6)
    with Engine(two_branches(), devices=two_gpus, policy="task") as engine:
        check(inputs, list(engine.stream(inputs)))


def test_a_cpu_runs_the_twin():
    pipeline = Pipeline(1e-3)
    pair = (lambda _: {"by": 1}, lambda _: {"by": 2})
    step = pipeline.step("Tell", pair, pipeline.load("in", x=(np.int8, ())), by=(np.int8, ()))
    pipeline.store("out", step)
    with Engine(pipeline, devices="cpu") as engine:
        assert engine.process({"in": {"x": 0}})["out"]["by"] == 2


def test_several_pipelines_share_a_pool():
    double = Pipeline(1e-3)
    number = double.load("in", x=(np.int32, ()))
    double.store("out", double.step("Add", lambda a: {"x": 2 * a["x"]}, number, x=(np.int32, ())))
    with Engine(devices="cpu") as engine:
        engine.plan([two_branches(), double])
        for count, frame in enumerate(frames(6)):
            engine.submit(frame)
            engine.submit({"in": {"x": count}}, double)
            check([frame], [engine.collect()])
            assert engine.collect()["out"]["x"] == 2 * count
        [frame], unplanned = frames(1), two_branches()
        engine.submit(frame)
        with pytest.raises(ValueError, match="must be collected first"):
            engine.submit(frame, unplanned)
        check([frame, frame], [engine.collect(), engine.process(frame, unplanned)])


def test_misuse_is_named():
    [frame] = frames(1)
    with Engine(two_branches(), devices="cpu") as engine:
        with pytest.raises(ValueError, match=r"taps of window has the shape \(3,\)"):
            engine.process(frame | {"window": {"taps": [1, 2, 3]}})
        check([frame], [engine.process(frame)])
        engine.fault("remove:0")
        with pytest.raises(ValueError, match="dropped: no device"):
            engine.process(frame)
    with pytest.raises(ValueError, match="no costs"):
        Engine(two_branches(), devices="sim:a100")
