"""The keys of an NR cell that describe its fronthaul."""

import ipaddress
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from megastation.kernels.nr.compression import Compression

USUAL = Compression(True, 9)  # what we write, unless the cell says otherwise
JUMBO_MTU = 9000
USUAL_PORT = 8000  # of the baseband, over UDP


class Options(NamedTuple):
    """A fronthaul's settings. Those that are None are inferred from the packets."""

    compression: Compression | None = None
    has_header: bool | None = None
    eaxc: tuple[int, ...] | None = None  # by antenna
    radio: bytes | None = None
    prbs: int | None = None
    numerology: int | None = None
    mtu: int = JUMBO_MTU

    @classmethod
    def of(cls, keys: Mapping[str, Any]) -> Self:
        """From the keys that a config states, whose types have been checked."""
        numerology, eaxc = keys.get("numerology"), keys.get("eaxc")
        if scs := keys.get("scs"):
            numerology = (round(scs / 1e3 if scs > 1000 else scs) // 15).bit_length() - 1
        if eaxc is not None and (len(set(eaxc)) != len(eaxc) or not eaxc):
            raise ValueError(f"eaxc is {eaxc}; it must list each antenna's stream once")
        if eaxc and len(eaxc) != keys.get("antennas", len(eaxc)):
            raise ValueError(f"eaxc has {len(eaxc)} stream(s), and antennas is {keys['antennas']}")
        return cls(
            Compression.parse(keys["compression"]) if "compression" in keys else None,
            keys.get("compression_header"),
            tuple(eaxc) if eaxc else None,
            _address(keys["ru_address"]) if "ru_address" in keys else None,
            keys.get("prbs"),
            numerology,
            keys.get("mtu", JUMBO_MTU),
        )


def _address(text: str) -> bytes:
    parts = text.replace("-", ":").split(":")
    try:
        return (
            bytes.fromhex("".join(parts)) if len(parts) == 6 else ipaddress.ip_address(text).packed
        )
    except ValueError:
        raise ValueError(f"ru_address is {text!r}; it must be a MAC or an IP address") from None


def address_name(address: bytes) -> str:
    return address.hex(":") if len(address) not in (4, 16) else str(ipaddress.ip_address(address))
