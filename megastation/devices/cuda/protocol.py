"""What the runtime and a worker say to each other, and the socket that carries it.

That is only set-up and failures. Frames pass through the shared tables and the `Mailbox`.
"""

import pickle
import socket
import struct
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from megastation.devices.cuda.mailbox import MailboxPlace
from megastation.devices.sim.conditions import Background
from megastation.scheduler.messages import Resources
from megastation.scheduler.tables import Shape


class ArenaSegment(NamedTuple):
    """More of the arena, to be mapped and pinned."""

    offset: int
    size: int


class Setup(NamedTuple):
    """The first message to a worker that is to be a device."""

    id: int
    workloads: bytes  # a pickled list, by RU; loading it runs the user's code
    slots: Sequence[int]
    shape: Shape
    mailbox: MailboxPlace
    segments: Sequence[ArenaSegment]
    streams: int  # of each priority
    background: Sequence[Background]
    # Descriptors that it has inherited.
    arena: int
    tables: int
    runtime_waker: int
    worker_waker: int


class Request(NamedTuple):
    """The first and only message to a worker that is to run one function of `probes`."""

    name: str
    arguments: tuple[Any, ...]


class Begin(NamedTuple):
    """Tells a worker to start its background load, or to start it again."""

    epoch: float  # by `time.perf_counter`, which on Linux is one clock for all processes


class Ready(NamedTuple):
    """A worker's reply to `Setup`, once it can take frames."""

    sms: int
    compute_capability: str  # the nearest whose occupancy rules the scheduler knows
    resources: Sequence[Resources]
    notes: Sequence[str]


class Answer(NamedTuple):
    """A worker's reply to a `Request`."""

    value: Any


class Failure(NamedTuple):
    """A worker's last message."""

    kind: Literal["lost", "stage", "refused", "bug"]
    text: str


class Connection:
    """Pickles over a stream socket. Nothing blocks, so a stuck peer cannot stop its partner."""

    _LENGTH = struct.Struct("<Q")

    def __init__(self, connection: socket.socket) -> None:
        connection.setblocking(False)
        self._socket, self.fileno = connection, connection.fileno
        self._incoming, self._chunk = bytearray(), memoryview(bytearray(2**18))
        self.unsent = bytearray()  # what the socket has had no room for

    def send(self, message: object) -> None:
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        self.unsent += self._LENGTH.pack(len(data)) + data
        self.flush()

    def flush(self) -> None:
        try:
            while self.unsent:
                del self.unsent[: self._socket.send(self.unsent, socket.MSG_NOSIGNAL)]
        except BlockingIOError:
            pass
        except ConnectionError:
            self.unsent.clear()  # `receive` reports it, after the peer's last messages

    def receive(self) -> list[Any]:
        """The whole messages of one read. Raises EOFError once the peer has gone."""
        try:
            size = self._socket.recv_into(self._chunk)
        except BlockingIOError:
            return []
        except ConnectionError:
            size = 0
        if not size:
            raise EOFError
        data, header, messages = self._incoming, self._LENGTH.size, []
        data += self._chunk[:size]
        while len(data) >= header and len(data) >= (
            end := header + self._LENGTH.unpack_from(data)[0]
        ):
            messages.append(pickle.loads(data[header:end]))
            del data[:end]
        return messages

    def close(self) -> None:
        self._socket.close()
