"""The pieces that need no driver."""

import mmap
import socket

import numpy as np
import pytest

from megastation.devices.cuda.arena import Arena
from megastation.devices.cuda.protocol import Connection


def test_an_arenas_offsets_name_the_same_bytes_in_another_mapping():
    arena = Arena()
    arrays = [arena.allocate(size) for size in (1, 300, 5 * 2**20, 7, 4 * 2**20)]
    for value, array in enumerate(arrays, 1):
        assert not array.any() and array.ctypes.data % 256 == 0
        array[:] = value
    other = np.frombuffer(mmap.mmap(arena.descriptor, 0), np.uint8)
    for value, array in enumerate(arrays, 1):
        assert (other[arena.offset_of(array) :][: array.size] == value).all()
    assert arena.offset_of(np.zeros(4)) is None and arena.offset_of(arrays[1][::2]) is None


def test_a_channel_never_blocks_and_keeps_its_messages_whole():
    sender, receiver = map(Connection, socket.socketpair())
    messages, received = [b"x" * 2**21, "small", (1, 2)], []
    for message in messages:
        sender.send(message)
    assert sender.unsent
    while len(received) < len(messages):
        received += receiver.receive()
        sender.flush()
    assert received == messages
    sender.close()
    with pytest.raises(EOFError):
        receiver.receive()
    receiver.close()
