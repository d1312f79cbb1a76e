import pytest

import megastation

FRAME_BYTES = 14 * 2048 * 128 * 2


def test_a_models_shares_and_energy_follow_from_the_work():
    faults = ["remove:1@10ms", "add:2@30ms"]
    options = {"devices": "sim:a100x2", "policy": "frame", "frames": 40, "faults": faults}
    devices = megastation.run("paper:128x32", **options).utilisation
    seconds = devices[0].seconds
    loaded = sum(each.link_in for each in devices) * seconds * 12e9
    assert loaded == pytest.approx(40 * FRAME_BYTES, rel=0.03)
    for each, powered in zip(devices, (seconds, 0.01, seconds - 0.03), strict=True):
        assert each.energy_is == "assumed" and 0 < each.sms < 0.3
        assert each.energy_j == pytest.approx(50 * powered + 200 * each.sms * seconds)


def test_a_cpu_has_busy_workers_and_no_links_or_energy(small):
    report = megastation.run(small["cell"], set=small["set"], devices="cpu", threads=2, frames=20)
    [cpu] = report.utilisation
    assert 2 * cpu.sms * cpu.seconds == pytest.approx(20 * sum(report.stage_ms.values()) / 1e3)
    assert (cpu.link_in, cpu.link_out, cpu.energy_j, cpu.energy_is) == (None,) * 4
