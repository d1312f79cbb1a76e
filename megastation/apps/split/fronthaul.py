"""The server's link to a radio: configuration, and transfers that survive lost datagrams."""

import json
import random
import select
import socket
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict
from itertools import count

from megastation.apps.split import wire
from megastation.apps.split.phy_blocks import ROUTES, Route
from megastation.apps.split.setup import Setup
from megastation.apps.split.wire import Assembly, Datagram, MessageKind, Plane
from megastation.traffic.fronthaul.ports import Endpoint, Ports

PATIENCE = 10.0  # seconds without progress, after which the radio counts as gone
COMPILING = 300.0  # likewise, while it builds its programs
_SOON, _SELDOM = 0.004, 0.25  # the shortest and longest wait before asking again


class Fronthaul:
    """The server's sockets. It drops the share `loss` of datagrams each way, on purpose."""

    def __init__(
        self,
        radio: Endpoint,
        loss: float = 0,
        seed: int = 0,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        """`check` is called after every wait, and raises if the radio is known to have gone."""
        if not 0 <= loss <= 0.5:
            raise ValueError(f"the loss is {loss:g}; it must be from 0 to 0.5")
        self._loss, self._random, self._check = loss, random.Random(seed), check
        self._name = radio.describe(1)
        with socket.socket(radio.family, socket.SOCK_DGRAM) as probe:  # which sends nothing
            probe.connect((radio.host, radio.port))
            self._ports = Ports(Endpoint(radio.family, probe.getsockname()[0], 0), len(Plane))
        for plane, each in enumerate(self._ports.sockets):
            each.connect((radio.host, radio.port + plane))  # so the kernel admits no other sender
        self._session, self._transfers = 0, count(1)
        self._usual = 5 * _SOON  # about the longest that a transfer has lately taken
        self._unreachable = 0  # datagrams in a row that found no one listening
        self.bytes: Counter[tuple[Plane, bool]] = Counter()  # by plane, and whether to the radio
        self.lost = self.repeated = self.ignored = 0

    def configure(self, setup: Setup, routes: Iterable[Route]) -> None:
        """Return when the radio is ready for these routes. It may be called between any slots."""
        numbers = sorted({ROUTES.index(route) for route in routes})
        body = json.dumps({"setup": asdict(setup), "routes": numbers}).encode()
        request, start = (
            Datagram(MessageKind.CONFIGURE, 0, next(self._transfers), 0, body),
            time.monotonic(),
        )
        while time.monotonic() - start < (COMPILING if request.session else PATIENCE):
            self._send(request)
            for reply in self._replies(request.transfer, _SELDOM):
                if reply.kind == MessageKind.ACCEPTED and reply.number:
                    self._session = reply.session
                    return
                if reply.kind == MessageKind.ACCEPTED and reply.session != request.session:
                    request = request._replace(session=reply.session)
                    break
            if request.session and self._unreachable > 2:
                break
        raise TimeoutError(f"no radio answers at {self._name}; `split --listen` starts one")

    def exchange(
        self, route: Route, carrier: int, message: bytes, size: int, side_size: int
    ) -> tuple[bytes, bytes]:
        """Have the radio run `route` on `message`; returns its result and side information."""
        number, began = next(self._transfers), time.monotonic()
        trigger = Datagram(
            MessageKind.TRIGGER, self._session, number, 0, bytes([ROUTES.index(route), carrier])
        )
        results = {Plane.DATA: Assembly(size), Plane.SIDE: Assembly(side_size)}
        progress, wait, answered = began, 2 * self._usual + 4 * _SOON, -1
        for attempt in count():
            self._send(trigger._replace(number=attempt % 2**16))
            for reply in self._replies(number, wait):
                if reply.session != self._session:
                    self.ignored += 1
                elif reply.kind.plane in results:
                    if results[reply.kind.plane].add(reply):
                        progress = time.monotonic()
                    if not any(result.missing for result in results.values()):
                        if answered == 0:  # or else the time is mostly our own waiting
                            self._usual = max(0.8 * self._usual, progress - began)
                        return bytes(results[Plane.DATA].content), bytes(
                            results[Plane.SIDE].content
                        )
                # A status from before our last answer would ask for the same fragments again.
                elif reply.kind == MessageKind.STATUS and reply.number > answered:
                    self._supply(reply, message, results, again=answered >= 0)
                    answered = attempt
            silence = time.monotonic() - progress
            if silence > PATIENCE or self._unreachable > 2:
                break
            wait = min(_SOON * 1.3**attempt, _SELDOM) if attempt < 99 else _SELDOM
        raise TimeoutError(f"the radio at {self._name} has stopped answering")

    def _supply(
        self, status: Datagram, message: bytes, results: dict[Plane, Assembly], again: bool
    ) -> None:
        """Send the fragments that the radio lacks.

        If it lacks none, it has sent its result, so ask for what we lack of that.
        """
        for part in wire.fragments(
            MessageKind.DATA, self._session, status.transfer, message, status.body
        ):
            self._send(part)
            self.repeated += again
        for plane, result in () if status.body else results.items():
            if missing := bytes(sorted(result.missing)):
                self._send(
                    Datagram(MessageKind.REPEAT, self._session, status.transfer, plane, missing)
                )
                self.repeated += len(missing)

    def _loses(self, plane: Plane, data: bytes, to_radio: bool) -> bool:
        self.bytes[plane, to_radio] += len(data) + wire.FRAMING
        lost = self._random.random() < self._loss
        self.lost += lost
        return lost

    def _send(self, datagram: Datagram) -> None:
        data, plane = datagram.pack(), datagram.kind.plane
        if not self._loses(plane, data, to_radio=True):
            with suppress(ConnectionRefusedError):  # the error is about an earlier datagram
                self._ports.sockets[plane].send(data)

    def _replies(self, transfer: int, seconds: float) -> Iterator[Datagram]:
        """The replies about `transfer`, for `seconds`. Results come before later statuses."""
        sockets, end = self._ports.sockets, time.monotonic() + seconds
        while (left := end - time.monotonic()) > -_SELDOM:
            if not (ready := select.select(sockets, [], [], max(left, 0))[0]):
                break
            plane = Plane(max(map(sockets.index, ready)))
            try:
                data = sockets[plane].recv(wire.LONGEST + 1)
            except ConnectionRefusedError:
                self._unreachable += 1
                continue
            self._unreachable = 0
            if self._loses(plane, data, to_radio=False):
                continue
            reply = wire.unpack(data, plane)
            if reply is None:
                self.ignored += 1
            elif reply.transfer == transfer and reply.kind == MessageKind.REFUSED:
                reason = "".join(filter(str.isprintable, reply.body.decode(errors="replace")))
                raise ValueError(f"the radio at {self._name} refuses: {reason}")
            elif reply.transfer == transfer:
                yield reply
        self._check()

    def close(self) -> None:
        with suppress(OSError):
            if self._session:
                self._ports.sockets[Plane.CONTROL].send(
                    Datagram(MessageKind.CLOSE, self._session).pack()
                )
        self._ports.close()
