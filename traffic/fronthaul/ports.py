"""Runs of UDP ports, one for each radio."""

import errno
import ipaddress
import random
import re
import socket
import sys
from contextlib import ExitStack, suppress
from typing import NamedTuple

MOST_RADIOS = 512  # so that the sockets fit the usual limit of 1024 open files
LOOPBACK = "127.0.0.1"
# the buffers asked for, over all sockets; memory is taken only while packets wait
ALL_BUFFER_BYTES = 512 * 2**20
LARGEST_BUFFER = 64 * 2**20
SO_RCVBUFFORCE, SO_TIMESTAMPNS = 33, 35

_ADDRESS = re.compile(r"(?:udp://)?(?:\[([^\]]+)\]|([^\s:/\[\]]*))(?::([0-9]{1,9})?)?/?", re.I)


class Endpoint(NamedTuple):
    family: socket.AddressFamily
    host: str  # numeric
    port: int  # the first radio's

    @property
    def is_loopback(self) -> bool:
        return names_loopback(self.host)

    def describe(self, radios: int) -> str:
        host = f"[{self.host}]" if self.family == socket.AF_INET6 else self.host
        last = f" to {self.port + radios - 1}" if radios > 1 else ""
        return f"udp://{host}:{self.port}{last}"


def names_loopback(host: str) -> bool:
    """Whether a host is loopback, judged without asking a name server."""
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host.lower() == "localhost"


def parse_endpoint(text: str, default_port: int, radios: int) -> Endpoint:
    """From `[udp://][HOST][:PORT]`. The default host is loopback."""
    if not (parts := _ADDRESS.fullmatch(text.strip())):
        raise ValueError(f"the address is {text!r}; it must be HOST:PORT, such as 127.0.0.1:8000")
    host, port = parts[1] or parts[2], parts[3]
    if host.isdecimal() and port is None:
        host, port = "", host
    return resolve(host or LOOPBACK, int(port or default_port), radios)


def resolve(host: str, port: int, radios: int, family: int = socket.AF_UNSPEC) -> Endpoint:
    if sys.platform != "linux" or sys.maxsize < 2**32:
        raise ValueError("live packets need 64-bit Linux; captures can be read anywhere")
    if radios > MOST_RADIOS:
        raise ValueError(f"the cell has {radios} radios; the limit over UDP is {MOST_RADIOS}")
    if port + radios > 65536:
        raise ValueError(
            f"the first port is {port}; with one for each of {radios} radios it must be at most "
            f"{65536 - radios}"
        )
    try:
        found = socket.getaddrinfo(host, None, family, socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise ValueError(f"cannot find the host {host!r}: {error}") from None
    chosen = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return Endpoint(chosen[0], str(chosen[4][0]), port)


class Ports:
    """Bound sockets, whose packets the kernel timestamps. Port 0 asks for any free run of ports."""

    def __init__(self, endpoint: Endpoint, radios: int) -> None:
        picks = [endpoint.port] if endpoint.port else random.sample(range(10_000, 32_000), 50)
        for first in picks:
            self.endpoint = endpoint._replace(port=first)
            try:
                self.sockets = _bind(self.endpoint, radios)
                break
            except OSError as error:
                if error.errno != errno.EADDRINUSE or first == picks[-1]:
                    where = self.endpoint.describe(radios)
                    raise OSError(error.errno, f"cannot bind {where}: {error.strerror}") from None

    @property
    def buffer_bytes(self) -> int:
        """What the kernel granted each socket."""
        return self.sockets[0].getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)

    @property
    def has_large_buffers(self) -> bool:
        return self.buffer_bytes >= _buffer_size(len(self.sockets))

    @property
    def buffer_note(self) -> str:
        return (
            f"each socket buffers only {self.buffer_bytes / 2**20:.1f} MiB; "
            "if packets go missing under load, raise net.core.rmem_max"
        )

    def close(self) -> None:
        for each in self.sockets:
            each.close()


def _buffer_size(radios: int) -> int:
    return min(ALL_BUFFER_BYTES // radios, LARGEST_BUFFER)


def _bind(endpoint: Endpoint, radios: int) -> list[socket.socket]:
    size, sockets = _buffer_size(radios), []
    with ExitStack() as stack:
        for radio in range(radios):
            each = stack.enter_context(socket.socket(endpoint.family, socket.SOCK_DGRAM))
            each.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, size)
            each.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)
            with suppress(OSError):  # only with CAP_NET_ADMIN may it pass net.core.rmem_max
                each.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, size)
            each.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
            each.bind((endpoint.host, endpoint.port + radio))
            sockets.append(each)
        stack.pop_all()
    return sockets
