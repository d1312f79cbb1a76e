import inspect
import json
import re
import subprocess
import sys
from enum import Enum
from pathlib import Path

import pytest

from megastation.apps.link.waveform import LEVEL
from megastation.traffic.radio.emulated import Channel, EmulatedAir
from tests.stand_ins import uhd

RATE = 1.92e6
RADIOS = ["--usrp", "serial=A", "--user-usrp", "serial=B", "--set", "frequency=3e9"]
BURST = 4  # the capture that follows those of the calibration
Error = uhd.RXMetadataErrorCode
DESCRIBE = """
import json, sys, uhd
def describe(kind):
    return {name: str(getattr(kind, name).__doc__) for name in dir(kind)}
found = {name: getattr(uhd.types, name, None) or getattr(uhd.usrp, name) for name in sys.argv[1:]}
print(json.dumps({name: describe(kind) for name, kind in found.items()}))
"""


@pytest.fixture
def bench(monkeypatch):
    air = EmulatedAir(Channel(cfo=-5000, phase_noise=0), RATE, 2, 2, LEVEL, seed=0)
    bench = uhd.Bench({"serial=A": air.station, "serial=B": air.user}, channels=2)
    monkeypatch.setitem(sys.modules, "uhd", bench.module())
    return bench


def test_the_fake_has_the_real_modules_signatures():
    """The real module is only looked at; no device is opened or searched for."""
    names = [*uhd.TYPES, "StreamArgs", "MultiUSRP", "RXStreamer", "TXStreamer"]
    for python in filter(Path.exists, map(Path, (sys.executable, "/usr/bin/python3"))):
        ran = subprocess.run([python, "-I", "-c", DESCRIBE, *names], capture_output=True)
        if not ran.returncode:
            break
    else:
        pytest.skip("UHD's Python module is not installed")
    for name, real in json.loads(ran.stdout).items():
        fake = getattr(uhd, name)
        members = fake.__members__ if issubclass(fake, Enum) else vars(fake)
        for member in members:
            is_made_here = name in ("MultiUSRP", "RXStreamer", "TXStreamer")
            if member.startswith("_") and (
                member != "__init__" or is_made_here or issubclass(fake, Enum)
            ):
                continue
            assert member in real, f"{name}.{member}"
            if inspect.isfunction(function := getattr(fake, member)):
                overloads = re.findall(rf"{member}\((.*)\) ->", real[member])
                theirs = [re.findall(r"(\w+): ", overload) for overload in overloads]
                assert list(inspect.signature(function).parameters) in theirs, f"{name}.{member}"


def test_a_link_runs_over_two_usrps(bench, link, quick):
    gains = ["--set", "tx_gain_a=30", "--set", "ue_rx_gain_a=[10, 12]"]
    report = link("2x2", *quick, *RADIOS, *gains, "--frames", 8)
    assert (report["radio"], report["emulated"], report["notes"]) == ("usrp", False, [])
    assert (report["frames"]["completed"], report["bit_errors"]) == (8, 0)
    assert report["cfo_hz"] == pytest.approx(-5000, abs=20)
    assert report["radio_faults"] == {"station": {}, "user": {}}
    assert bench.gains == {
        ("serial=A", "tx", 0): 30,
        ("serial=A", "tx", 1): 30,
        ("serial=B", "rx", 0): 10,
        ("serial=B", "rx", 1): 12,
    }
    assert [*bench.ports.values()] == ["TX/RX"] * 8 and not bench.sources


def test_several_boards_share_a_clock_and_a_pulse(bench, link, cli, quick, monkeypatch):
    bench.boards, user = 2, "serial=B,clock_source=gpsdo, time_source=gpsdo"
    assert link("2x2", *quick, *RADIOS, "--user-usrp", user, "--frames", 2)["bit_errors"] == 0
    assert bench.sources == {
        (radio, kind): source
        for radio, source in (("serial=A", "external"), (user, "gpsdo"))
        for kind in ("clock", "time")
    }
    monkeypatch.setattr("megastation.traffic.radio.usrp.LOCK_SECONDS", 0)
    for bench.wired, cause in (({"time"}, "board 1 of"), ({"clock"}, "do not share a PPS")):
        status, _, error = cli("link", "2x2", *quick, *RADIOS)
        assert status == 2 and cause in error


def test_an_overflow_costs_only_the_slots_in_it(bench, link, quick):
    slot = 14 * 144
    bench.troubles[BURST], bench.underflows = (Error.overflow, 3000 + 2 * slot, slot), 1
    report = link("2x2", *quick, *RADIOS, "--frames", 8)
    frames = report["frames"]
    assert (frames["completed"], frames["dropped"], report["bit_errors"]) == (6, 2, 0)
    assert report["radio_faults"]["station"]["receive overflow"] == 1
    assert report["radio_faults"]["user"] == {"transmit underflow": 3}


def test_a_late_command_is_tried_again_or_costs_its_burst(bench, link, quick):
    bench.troubles = {1: (Error.late, 0, 0), BURST + 1: (Error.late, 0, 0)}
    report = link("2x2", *quick, *RADIOS, "--frames", 8)
    assert (report["frames"]["dropped"], report["ber"]) == (8, None)
    assert report["radio_faults"] == {"station": {"receive late": 1}, "user": {"receive late": 1}}


def test_radios_that_do_not_suit_are_refused(bench, cli, quick, monkeypatch):
    def error(*arguments):
        status, _, message = cli("link", *arguments, *quick)
        assert status == 2
        return message

    assert "No devices found" in error(*RADIOS, "--usrp", "serial=C")
    assert "has 2 channel(s); the cell needs 4" in error("4x4", *RADIOS)
    assert "need a frequency" in error(*RADIOS[:4])
    assert "must each name a radio" in error(*RADIOS[:2])
    assert "tunes to 6000 MHz" in error(*RADIOS, "--set", "frequency=28e9")
    assert "receive gain is 81 dB" in error(*RADIOS, "--set", "ue_rx_gain_a=81")
    bench.rates[RATE] = 2e6
    assert "gives 2 MS/s" in error(*RADIOS)
    monkeypatch.setitem(sys.modules, "uhd", None)
    assert "python3-uhd" in error(*RADIOS)


def test_a_module_built_for_numpy_1_is_refused(cli, tmp_path, monkeypatch):
    """Such a module asks for NumPy's C functions under their old name, and ignores the failure."""
    (tmp_path / "uhd.py").write_text(
        "import numpy.core._multiarray_umath as old\n"
        "try: old._ARRAY_API\n"
        "except (AttributeError, ImportError): pass\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "uhd", None)  # so that it is forgotten afterwards
    del sys.modules["uhd"]
    status, _, error = cli("link", *RADIOS)
    assert (status, "built for NumPy 1" in error) == (2, True)
