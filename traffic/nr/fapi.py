"""A grant under the names of FAPI's PUSCH and PDSCH PDUs (SCF 222), as NVIDIA's Aerial has them."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from megastation.kernels.nr import uci
from megastation.kernels.nr.grant import PI2_BPSK
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.transport import transport_block_size

Keys = dict[str, Any]
SEVERAL = "."  # as a field's key: its result is an object of our keys
_LBRM_RATE = 948 / 1024  # TS 38.212 5.4.2.1


class Field(NamedTuple):
    """One FAPI field. `convert` takes its value, the PDU with lower-case keys, and `is_downlink`.

    It raises a ValueError that completes "it must be". A result of None sets nothing.
    """

    key: str  # ours, with a dot inside an object; empty if the field sets none
    convert: Callable[[Any, Keys, bool], Any]


def whole(value: object) -> int:
    """A field as an int. Aerial writes numbers as floats, and a config may put them in quotes."""
    if type(value) is int:
        return value
    if isinstance(value, str):
        with suppress(ValueError):
            value = float(value)
    if isinstance(value, Real) and math.isfinite(value) and float(value).is_integer():
        return int(float(value))
    raise ValueError("a whole number")


def _wholes(value: object) -> list[int]:
    items = value if isinstance(value, list | tuple) else np.ravel(np.array(value, object))
    return list(map(whole, items))


def plain(key: str, factor: int = 1) -> Field:
    return Field(key, lambda value, *_: factor * whole(value))


def coded(key: str, meanings: Mapping[int, object], wanted: str = "") -> Field:
    def convert(value: object, *_: object) -> object:
        if whole(value) not in meanings:
            raise ValueError(wanted or f"one of {', '.join(map(str, meanings))}")
        return meanings[whole(value)]

    return Field(key, convert)


def only(value: int, lacking: str) -> Field:
    return coded("", {value: None}, f"{value}, as there is no {lacking}")


UNUSED = Field("", lambda *_: None)


def _set_bits(value: object, count: int) -> list[int]:
    """The positions of the ones in a bitmap, which is one number or a list of bits."""
    if isinstance(value, Real | str):
        if not 0 < (number := whole(value)) < 1 << count:
            raise ValueError(f"a bitmap from 1 to {(1 << count) - 1}")
        return [n for n in range(count) if number >> n & 1]
    if len(bits := _wholes(value)) != count or {*bits} - {0} != {1}:
        raise ValueError(f"{count} zeros and ones, with at least one 1")
    return [n for n, bit in enumerate(bits) if bit]


def _dmrs_places(value: object, *_: object) -> Keys:
    symbols = _set_bits(value, SYMBOLS)
    length = 2 if [symbol + 1 for symbol in symbols[::2]] == symbols[1::2] else 1
    return {"symbols": symbols[::length], "length": length, "additional": 0}


def _of(pdu: Keys, name: str, default: int) -> int:
    try:
        return whole(pdu.get(name.lower(), default))
    except ValueError:
        raise ValueError(f"given with a whole number for {name}") from None


def _has_ptrs(pdu: Keys, is_downlink: bool) -> bool:
    return bool(_of(pdu, "pduBitmap", 0) & (1 if is_downlink else 4))


def _contents(value: object, pdu: Keys, is_downlink: bool) -> Keys:
    """The keys that `pduBitmap` sets.

    A PUSCH's bits stand for data, UCI and PT-RS; Aerial's sixth is for CSI part 2.
    """
    keys: Keys = {"ptrs": {}} if _has_ptrs(pdu, is_downlink) else {}
    if is_downlink:
        return keys
    if whole(value) & 32 and not (_of(pdu, "csiPart2BitLength", 0) or "csi2" in pdu.get("uci", ())):
        raise ValueError("given with csiPart2BitLength, as it says that there is a CSI part 2")
    return keys if whole(value) & 1 else keys | {"uci": {"alone": True}}


def _is_spread(pdu: Keys) -> bool:
    return bool(pdu.get("transform_precoding", _of(pdu, "TransformPrecoding", 1) == 0))


def _if_spread(wanted: bool, field: Field) -> Field:
    """The field, read only if transform precoding is `wanted`: a PDU has both DM-RS identities."""
    return Field(
        field.key,
        lambda v, pdu, down: field.convert(v, pdu, down) if _is_spread(pdu) == wanted else None,
    )


def _order(value: object, pdu: Keys, is_downlink: bool) -> Keys:
    """The keys that `qamModOrder` sets. With an mcsIndex, it only says if pi/2-BPSK is allowed."""
    name = coded("", _ORDERS).convert(value, pdu, is_downlink)
    return (
        {"modulation": name}
        if "mcsindex" not in pdu
        else {"pi2_bpsk": True}
        if name == PI2_BPSK
        else {}
    )


def _uci(key: str, length: str, meanings: Sequence[float]) -> Field:
    """A UCI field that indexes `meanings`. It is ignored if its part of the UCI has no bits."""
    own = coded(key, dict(enumerate(meanings))).convert
    lengths = _UCI_LENGTHS if not length else (length,)
    return Field(
        key,
        lambda v, pdu, down: own(v, pdu, down) if any(_of(pdu, n, 0) for n in lengths) else None,
    )


def _ptrs(key: str, meanings: Mapping[int, object]) -> Field:
    own = coded(key, meanings).convert
    return Field(key, lambda v, pdu, down: own(v, pdu, down) if _has_ptrs(pdu, down) else None)


def _limited_buffer(value: object, pdu: Keys, _: bool) -> int | None:
    if not whole(value):
        return None
    sizes = _of(pdu, "n_PRB_LBRM", 273), _of(pdu, "maxQm", 8), _of(pdu, "maxLayers", 4)
    if min(sizes) < 1:
        raise ValueError("0, unless n_PRB_LBRM, maxQm and maxLayers are above 0")
    return transport_block_size(156, sizes[0], sizes[1], _LBRM_RATE, sizes[2])


def _without_index(key: str, convert: Callable[[Any, Keys, bool], Any]) -> Field:
    """A field that is read only without an mcsIndex, whose meaning it would repeat."""
    return Field(key, lambda v, pdu, down: None if "mcsindex" in pdu else convert(v, pdu, down))


_ORDERS = {1: PI2_BPSK, 2: "QPSK", 4: "16QAM", 6: "64QAM", 8: "256QAM"}
_UCI_LENGTHS = "harqAckBitLength", "csiPart1BitLength", "csiPart2BitLength"
FIELDS: dict[str, Field] = {
    "RNTI": plain("rnti"),
    "pduBitmap": Field(SEVERAL, _contents),
    "rbStart": Field("first_prb", lambda v, pdu, _: whole(v) + _of(pdu, "BWPStart", 0)),
    "rbSize": plain("prbs"),
    "StartSymbolIndex": plain("first_symbol"),
    "NrOfSymbols": plain("symbols"),
    "mcsIndex": plain("mcs"),
    "mcsTable": coded("mcs_table", {0: 1, 1: 2, 2: 3, 3: 1, 4: 3}),
    "qamModOrder": Field(SEVERAL, _order),
    "targetCodeRate": _without_index("rate", lambda value, *_: whole(value) / 10240),
    "dataScramblingId": plain("n_id"),
    "nrOfLayers": plain("layers"),
    "rvIndex": plain("rv"),
    "harqProcessID": plain("harq_process"),
    "newDataIndicator": coded("new_data", {0: False, 1: True}),
    "TBSize": plain("tbs", 8),
    "ldpcBaseGraph": plain("base_graph"),
    "tbSizeLbrmBytes": Field("tbs_lbrm", lambda value, *_: 8 * whole(value) or None),
    "I_LBRM": Field("tbs_lbrm", _limited_buffer),
    "portIdx": Field("ports", lambda value, *_: _wholes(value)),
    "dmrsPorts": Field("ports", lambda value, *_: _set_bits(value, 12)),
    **{f"{side}DmrsSymbPos": Field("dmrs", _dmrs_places) for side in ("", "ul", "dl")},
    **{
        f"{side}DmrsScramblingId": _if_spread(False, plain("dmrs.n_id"))
        for side in ("", "ul", "dl")
    },
    "dmrsConfigType": coded("dmrs.type", {0: 1, 1: 2}),
    "SCID": plain("dmrs.n_scid"),
    "numDmrsCdmGrpsNoData": plain("dmrs.groups_without_data"),
    "refPoint": Field(
        "dmrs.reference_prb", lambda v, pdu, _: _of(pdu, "BWPStart", 0) if whole(v) else 0
    ),
    "PTRSTimeDensity": _ptrs("ptrs.time_density", {0: 1, 1: 2, 2: 4}),
    "PTRSFreqDensity": _ptrs("ptrs.frequency_density", {0: 2, 1: 4}),
    "PTRSReOffset": _ptrs("ptrs.offset", {n: n for n in range(4)}),
    "DmrsMappingType": UNUSED,  # DmrsSymbPos says all that it would
    "TransformPrecoding": coded("transform_precoding", {0: True, 1: False}),
    "puschIdentity": _if_spread(True, plain("dmrs.n_id")),
    "groupOrSequenceHopping": _if_spread(
        True, coded("dmrs.hopping", {0: "none", 1: "group", 2: "sequence"})
    ),
    **{name: plain(f"uci.{key}") for name, key in zip(_UCI_LENGTHS, uci.FIELDS, strict=True)},
    "alphaScaling": _uci("uci.scaling", "", uci.SCALINGS),
    "betaOffsetHarqAck": _uci("uci.beta_ack", "", uci.ACK_BETAS),  # it also sizes the reserve
    "betaOffsetCsi1": _uci("uci.beta_csi1", "csiPart1BitLength", uci.CSI_BETAS),
    "betaOffsetCsi2": _uci("uci.beta_csi2", "csiPart2BitLength", uci.CSI_BETAS),
    **dict.fromkeys(("harqPayload", "csiPart1Payload", "csiPart2Payload"), UNUSED),
    "NrOfCodewords": only(1, "second code word"),
    "resourceAlloc": only(1, "allocation by bitmap"),
    "VRBtoPRBMapping": only(0, "interleaving of PRBs"),
    "FrequencyHopping": only(0, "frequency hopping"),
    "uplinkFrequencyShift7p5khz": only(0, "shift of 7.5 kHz"),
    "CyclicPrefix": only(0, "extended prefix"),
    **dict.fromkeys(("BWPStart", "maxLayers", "maxQm", "n_PRB_LBRM"), UNUSED),  # others read these
    **dict.fromkeys(("BWPSize", "SubcarrierSpacing", "Handle", "pduIndex", "rbBitmap"), UNUSED),
    **dict.fromkeys(("txDirectCurrentLocation", "transmissionScheme", "numCb"), UNUSED),
    **dict.fromkeys(("IsLastCbPresent", "isInlineTbCrc", "dlTbCrc"), UNUSED),
    **dict.fromkeys(("prcdBf", "seed", "payload", "idxUE", "idxUeg"), UNUSED),  # Aerial's own
}
_BY_LOWER = {name.lower(): field for name, field in FIELDS.items()}


def translated(grant: Mapping[Any, Any], is_downlink: bool) -> Keys:
    """The grant with our keys in place of FAPI's, in any case. Other keys pass unchanged."""
    pdu = {str(name).lower(): value for name, value in grant.items()}
    own = {name: value for name, value in grant.items() if str(name).lower() not in _BY_LOWER}
    for name, value in grant.items():
        if value is None or not (field := _BY_LOWER.get(str(name).lower())):
            continue
        try:
            result = field.convert(value, pdu, is_downlink)
        except ValueError as error:
            raise ValueError(f"{name} is {value!r}; it must be {error}") from None
        if result is None or not field.key:
            continue
        key, _, inner = field.key.partition(".")
        keys = {key: {inner: result} if inner else result} if key else result
        for key, new in keys.items():
            if isinstance(new, dict) and isinstance(earlier := own.get(key, {}), Mapping):
                own[key] = {**earlier, **new}
            elif own.setdefault(key, new) != new:
                raise ValueError(f"{name} is {value!r}, but {key} is {own[key]!r}; give only one")
    return own
