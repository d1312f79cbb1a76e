"""The radio's end. It only answers, so it has no timers and loses nothing to a lost datagram."""

import json
import secrets
import select
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from megastation.apps.common.engine import Engine
from megastation.apps.split import wire
from megastation.apps.split.phy_blocks import ROUTES, PhyBlocks, Route
from megastation.apps.split.setup import Setup
from megastation.apps.split.wire import Assembly, Datagram, MessageKind, Plane
from megastation.traffic.fronthaul.ports import Ports

_ABANDONED = 3.0  # seconds of silence after which another server may take the radio
_GONE = 60.0  # seconds of silence, longer than any server needs to build its programs
Address = tuple[Any, ...]


@dataclass
class _Transfer:
    number: int
    route: Route
    carrier: int
    request: Assembly
    results: dict[Plane, bytes] = field(default_factory=dict)


@dataclass
class _Session:
    number: int  # random, so a sender that forges its address never learns it
    request: Datagram  # that opened it
    server: Address  # of the control plane; the others follow it
    chain: PhyBlocks | None = None  # None until the server has shown that it receives our replies
    transfer: _Transfer | None = None
    heard: float = field(default_factory=time.monotonic)

    def address(self, plane: Plane) -> Address:
        return self.server[0], self.server[1] + plane, *self.server[2:]


class Radio:
    """Serves one server at a time."""

    def __init__(self, ports: Ports, engine: Engine) -> None:
        self._sockets, self._engine = ports.sockets, engine
        self._session: _Session | None = None
        self._has_served = False
        self.transfers = self.ignored = 0

    @property
    def is_left(self) -> bool:
        """Whether it has had a server, which has closed its session or is long silent."""
        session = self._session
        return self._has_served and (not session or time.monotonic() - session.heard > _GONE)

    def serve(self, seconds: float) -> None:
        """Answer one datagram, if one comes in that time. Data is read before control."""
        ready = select.select(self._sockets, [], [], seconds)[0]
        if ready:
            plane = Plane.DATA if self._sockets[Plane.DATA] in ready else None
            plane = plane or Plane(self._sockets.index(ready[0]))
            data, sender = self._sockets[plane].recvfrom(wire.LONGEST + 1)
            datagram = wire.unpack(data, plane)
            self.ignored += datagram is None or not self._answer(datagram, sender)

    def _send(self, datagram: Datagram, address: Address) -> None:
        with suppress(OSError, OverflowError):  # it counts as lost, and the server asks again
            self._sockets[datagram.kind.plane].sendto(datagram.pack(), address)

    def _refuse(self, request: Datagram, reason: str, sender: Address) -> None:
        self._send(request._replace(kind=MessageKind.REFUSED, body=reason.encode()[:200]), sender)

    def _answer(self, datagram: Datagram, sender: Address) -> bool:
        session = self._session
        if datagram.kind == MessageKind.CONFIGURE:
            self._configure(datagram, sender)
            return True
        if not session or not session.chain or datagram.session != session.number:
            return False
        if sender != session.address(datagram.kind.plane):
            return False
        session.heard, transfer = time.monotonic(), session.transfer
        if datagram.kind == MessageKind.CLOSE:
            self._session = None
            return True
        if datagram.kind == MessageKind.TRIGGER:
            return self._trigger(session, session.chain, datagram)
        if transfer is None or datagram.transfer != transfer.number:
            return False
        if datagram.kind == MessageKind.REPEAT and datagram.number in transfer.results:
            self._send_result(session, transfer, Plane(datagram.number), datagram.body)
            return True
        if datagram.kind != MessageKind.DATA or not transfer.request.add(datagram):
            return False
        if not transfer.request.missing:
            self._process(session, session.chain, transfer)
        return True

    def _configure(self, request: Datagram, sender: Address) -> None:
        """Answer CONFIGURE in two steps.

        The first request gets a session's number. When it is repeated with that number, it is
        carried out.
        """
        session = self._session
        is_busy = session and session.chain and time.monotonic() - session.heard < _ABANDONED
        if session and is_busy and sender != session.server:
            return self._refuse(request, "it is serving another server", sender)
        try:
            setup, routes = _parse(request.body)
        except ValueError as error:
            return self._refuse(request, str(error), sender)
        opening = request._replace(session=0)
        if not session or (session.request, session.server) != (opening, sender):
            session = self._session = _Session(secrets.randbelow(2**32 - 1) + 1, opening, sender)
        if request.session == session.number and not session.chain:
            try:
                chain = PhyBlocks(setup, self._engine)
                chain.prepare(routes)
            except (ValueError, OSError) as error:  # such as a pool that cannot run it
                return self._refuse(request, str(error), sender)
            session.chain, self._has_served = chain, True
        session.heard, ready = time.monotonic(), session.chain is not None
        return self._send(
            Datagram(MessageKind.ACCEPTED, session.number, request.transfer, ready), sender
        )

    def _trigger(self, session: _Session, chain: PhyBlocks, trigger: Datagram) -> bool:
        if len(trigger.body) != 2:
            return False
        (route, carrier), transfer = trigger.body, session.transfer
        if route >= len(ROUTES) or carrier >= chain.setup.carriers:
            self._refuse(trigger, f"it has no route {route} on carrier {carrier}", session.server)
            return False
        if transfer is None or trigger.transfer > transfer.number:
            request = Assembly(chain.size(ROUTES[route].start))
            transfer = session.transfer = _Transfer(
                trigger.transfer, ROUTES[route], carrier, request
            )
        if trigger.transfer != transfer.number:
            return False
        status = trigger._replace(
            kind=MessageKind.STATUS, body=bytes(sorted(transfer.request.missing))
        )
        self._send(status, session.server)
        return True

    def _process(self, session: _Session, chain: PhyBlocks, transfer: _Transfer) -> None:
        start, stop = transfer.route
        given = chain.unpack(start, bytes(transfer.request.content))
        fields, side = chain.run(start, stop, given, transfer.carrier)
        transfer.results = {Plane.DATA: chain.pack(stop, fields), Plane.SIDE: chain.pack_side(side)}
        self.transfers += 1
        for plane in transfer.results:
            self._send_result(session, transfer, plane)

    def _send_result(
        self, session: _Session, transfer: _Transfer, plane: Plane, wanted: bytes | None = None
    ) -> None:
        kind, message = MessageKind[plane.name], transfer.results[plane]
        for fragment in wire.fragments(kind, session.number, transfer.number, message, wanted):
            self._send(fragment, session.address(plane))


def _parse(body: bytes) -> tuple[Setup, list[Route]]:
    try:
        document = json.loads(body)
        setup, numbers = document["setup"], list(document["routes"])
    except (ValueError, KeyError, TypeError, RecursionError):
        raise ValueError("a configuration is JSON with a setup and routes") from None
    if not all(type(number) is int and 0 <= number < len(ROUTES) for number in numbers):
        raise ValueError(f"routes are numbers from 0 to {len(ROUTES) - 1}")
    return Setup.from_json(setup), [ROUTES[number] for number in set(numbers)]
