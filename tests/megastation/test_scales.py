"""Frames of one RU that differ in cost, on the modelled pool."""

import pytest

import megastation
from megastation.api.experiment import Experiment, Progress
from megastation.inputs.timetabled import Timetabled
from megastation.scheduler.scales import Scales
from megastation.settings.run import Settings


@pytest.fixture
def run(monkeypatch):
    def run(scales_of, cell="paper:64x32", devices="sim:a100", **options):
        def scales(input, ru, number):
            given = scales_of(ru, number)
            return given and Scales(input._timetables[ru].program, given)

        monkeypatch.setattr(Timetabled, "scales", scales)
        return Experiment(Settings(cell, devices=devices, **options)).run(Progress())

    return run


def test_the_model_and_expectations_follow_a_scale_and_means_divide_it_out(run):
    seen, backlogs = {}, {}

    class Watching(megastation.Policy):
        def place(self, instruction, board):
            [device], number = board.devices, instruction.frame
            if instruction.opcode == "ZF":
                seen[number] = board.run_seconds(instruction, device)
            backlogs[number] = device.load.compute
            return device

    options = {"policy": Watching, "frames": 40, "burst": True}
    plain = run(lambda ru, number: None, **options)
    usual, backlog = seen[39], backlogs[39]
    mixed = run(lambda ru, number: {"ZF": 5} if number % 2 else None, **options)
    assert mixed.stage_ms["ZF"] == pytest.approx(3 * plain.stage_ms["ZF"], rel=0.05)
    assert (seen[38], seen[39]) == pytest.approx((usual, 5 * usual), rel=0.05)
    assert backlogs[38] == backlog < backlogs[39]


def test_auto_refuses_just_the_frames_that_are_too_dear(run):
    def scales(ru, number):
        return {"Load": 20} if ru and number % 10 == 5 else {"Load": 0.5}

    report = run(scales, rus=2, frames=30)
    assert report.drop_reasons == {"refused by the policy": 3}
    assert report.frames.late == 0 and report.lower_bound is None


def test_a_scale_must_name_an_opcode(run):
    with pytest.raises(ValueError, match="no opcode FFT"):
        run(lambda ru, number: {"FFT": 2}, frames=1)
