import random
import socket
import sys
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from megastation.traffic.fronthaul import sender
from megastation.traffic.fronthaul.assembler import Assembler
from megastation.traffic.fronthaul.ports import Ports, parse_endpoint
from megastation.traffic.fronthaul.receiver import PacketReceiver

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="live packets need Linux")


@pytest.fixture
def ports():
    with closing(Ports(parse_endpoint("udp://:0", 8000, 4), 4)) as bound:
        yield bound


def receive(wire, ports, addressed, count):
    """Send each packet to its radio's port, and only then read the backlog."""
    receiver = PacketReceiver(ports.sockets, Assembler(wire.fronthaul, streams=4))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as radio:
        for index, packet in addressed:
            radio.sendto(packet, ("127.0.0.1", ports.endpoint.port + index))
    frames = []
    for _ in range(200):
        for closed in receiver.receive(0 if len(frames) >= count else 20):
            if closed.is_last:
                assert np.array_equal(closed.frame.iq, wire.iq_of(closed.frame.sent_number))
                frames.append(closed.frame.number)
                receiver.assembler.release(closed.frame)
    assert frames == list(range(count))
    return receiver


@pytest.mark.parametrize("radios", [4, 2, 1])
def test_a_backlog_is_assembled_whichever_ports_it_came_to(wire, ports, radios):
    addressed = [(i % radios, packet) for i, packet in enumerate(wire.packets(range(10)))]
    receiver = receive(wire, ports, addressed, 10)
    assert {k: n for k, n in receiver.assembler.counters().items() if n} == {"received": 120}
    assert receiver.direct >= 50


@pytest.mark.parametrize("keeps_format", [False, True])
def test_narrow_packets_need_no_copy_for_a_device_that_unpacks(wire, ports, keeps_format):
    """An 8-bit sender, and then a 16-bit one, whose packets overflow the guessed places."""
    fronthaul = replace(wire.fronthaul, cell=replace(wire.fronthaul.cell, iq_bits=8))
    assembler = Assembler(fronthaul, streams=4, keeps_format=keeps_format)
    receiver, found = PacketReceiver(ports.sockets, assembler), []
    narrow = [packet[:64] + packet[65::2] for packet in wire.packets(range(6))]
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as radio:
        for index, packet in enumerate(narrow + wire.packets(range(6, 9))):
            radio.sendto(packet, ("127.0.0.1", ports.endpoint.port + index % 4))
    for _ in range(100):
        for frame in (closed.frame for closed in receiver.receive(0) if closed.is_last):
            sent = wire.iq_of(frame.sent_number)
            assert np.array_equal(frame.iq, sent & -256 if frame.sent_number < 6 else sent)
            found.append(frame.bits)
            assembler.release(frame)
    assert found == [8 if keeps_format else 16] * 6 + [16] * 3
    assert receiver.direct >= 30 if keeps_format else receiver.direct < 25


@pytest.mark.parametrize("lost", [0, 1, 5])
def test_a_live_sender_that_restarts_at_once_loses_nothing(wire, ports, lost):
    packets = wire.packets([*range(5), *range(5)])[lost:]
    receiver = PacketReceiver(ports.sockets, Assembler(wire.fronthaul, streams=4))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as radio:
        for index, packet in enumerate(packets, lost):
            radio.sendto(packet, ("127.0.0.1", ports.endpoint.port + index % 4))
    whole = []
    for _ in range(100):
        for frame in (closed.frame for closed in receiver.receive(0) if closed.is_last):
            whole += [frame.sent_number] * np.array_equal(frame.iq, wire.iq_of(frame.sent_number))
            receiver.assembler.release(frame)
    assert whole == [*range(bool(lost), 5), *range(5)]


@pytest.mark.parametrize("seed", range(10))
def test_wrong_guesses_spoil_nothing(wire, ports, seed):
    rng, addressed = random.Random(seed), []
    for frame in range(8):
        packets = wire.packets([frame])
        packets += [*rng.sample(packets, 2), b"\xff" * 320, packets[3][:200], packets[4] + b"!"]
        rng.shuffle(packets)
        addressed += [(0, packet) for packet in packets]
    counts = receive(wire, ports, addressed, 8).assembler.counters()
    assert [counts[name] for name in ("duplicate", "foreign", "truncated")] == [16, 16, 8]


def test_the_sender_writes_agoras_packets_on_time_and_catches_up_gently(wire, ports, monkeypatch):
    class Clock:
        now = 0.0

        def perf_counter(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds

    def goes_on():
        clock.now += 0.18 if len(times) == 3 else 0
        return True

    def send(*arguments):
        times.append(clock.now)
        real_send(*arguments)

    clock, times = Clock(), []
    monkeypatch.setattr(sender, "time", clock)
    with closing(Ports(ports.endpoint._replace(port=0), 4)) as own:
        transmitter = sender.PacketSockets(wire.fronthaul, own, ports.endpoint, uplink=True)
        real_send, transmitter.send = transmitter.send, send
        ring = [wire.fronthaul.payloads(wire.iq_of(frame)) for frame in range(8)]
        sender.Sender(wire.fronthaul, transmitter, 0.06).play(ring, 8, goes_on)
    for antenna, each in enumerate(ports.sockets):
        each.settimeout(5)
        assert [each.recv(999) for _ in range(24)] == wire.packets(range(8))[antenna::4]
    assert times[:3] + times[-3:] == pytest.approx([0.01, 0.03, 0.04, 0.43, 0.45, 0.46])
    assert times[12] - times[9] == pytest.approx(0.03)


def test_slow_start():
    lengths = [sender.frame_seconds(n, 1e-3, True) for n in (0, 39, 40, 159, 160)]
    assert lengths == [0.2, 0.2, 0.015, 0.015, 0.001]


def test_addresses(ports):
    for text, port in (("udp://", 8000), ("udp://:70", 70), ("UDP://localhost", 8000), ("81", 81)):
        assert parse_endpoint(text, 8000, 4)[1:] == ("127.0.0.1", port)
    for text, cause in (("udp://127.0.0.1:x", "HOST:PORT"), (":65533", "at most 65532")):
        with pytest.raises(ValueError, match=cause):
            parse_endpoint(text, 8000, 4)
    with pytest.raises(OSError, match="in use"):
        Ports(ports.endpoint, 4)
