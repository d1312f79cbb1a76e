"""The live receiver, whose short cut must give what the reader gives."""

import socket
from contextlib import closing

import numpy as np
import pytest

from megastation import OranCapture
from megastation.traffic.fronthaul.ports import Ports, parse_endpoint
from megastation.traffic.nr.config import load_nr_cell
from megastation.traffic.oran.receiver import EcpriReceiver
from tests.traffic.oran.packets import announced, control, draw, message, save, section


def received(messages, antennas=2):
    config = load_nr_cell(f"nr:{antennas}x1", {"prbs": 4})
    ports, slots = Ports(parse_endpoint("127.0.0.1:0", 0, 1), 1), []
    with closing(ports), socket.socket(type=socket.SOCK_DGRAM) as radio:
        receiver = EcpriReceiver(ports.sockets[0], config, [])
        for first in range(0, len(messages), 32):
            for each in messages[first : first + 32]:
                radio.sendto(each, ports.endpoint[1:])
            slots += receiver.receive(1000)
        slots += receiver.receive(300)
        assert receiver.peer == ("127.0.0.1", radio.getsockname()[1])
    return slots, receiver


@pytest.mark.parametrize("header", [False, True])
def test_lost_repeated_and_late_packets_count_as_in_a_capture(tmp_path, header):
    rng, messages = np.random.default_rng(0), []
    for slot in range(8):
        messages += [control([announced(0, 4, 14)], slot, eaxc=eaxc) for eaxc in (0, 1)]
        for symbol, eaxc, first in np.ndindex(14, 2, 2):
            body = section(*draw(rng, 2)[:2], first=2 * first, header=header)
            messages.append(message(0, body, slot, symbol, eaxc, sequence=len(messages)))
    for place in rng.integers(60, 380, 12):
        messages.insert(
            place + rng.integers(40), messages.pop(place) if place % 2 else messages[place]
        )
    del messages[200]
    messages[300:300] = [messages[5], b"", messages[299][:-9]]
    capture = OranCapture(save(tmp_path / "a.pcap", [m for m in messages if m]), {"scs": 30})
    (ours, receiver), wanted = received(messages), list(capture.slots())
    assert [(s.time, s.losses) for s in ours] == [(s.time, s.losses) for s in wanted]
    assert all(np.array_equal(a.values(), b.values()) for a, b in zip(ours, wanted, strict=True))
    for name in "received", "missing", "duplicate", "reordered", "late", "truncated":
        assert receiver.counts[name] == capture.counts[name] > 0, name


def test_traffic_of_another_cell_is_named():
    rng = np.random.default_rng(0)
    messages = [message(0, section(*draw(rng, 4)[:2]), 0, symbol) for symbol in range(14)]
    slots, receiver = received(messages, antennas=4)
    assert not slots and "streams [0], and the cell has 4 antenna(s)" in receiver.problem
