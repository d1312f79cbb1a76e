"""The keys of an NR cell's JSON, and their types. The parameter objects check the values."""

from collections.abc import Mapping

from megastation.kernels.nr.grant import MODULATIONS
from megastation.traffic import validation
from megastation.traffic.validation import FLAG, TEXT, Kind, either, list_of, number, tidied, whole

_TABLES = {"64QAM": 1, "256QAM": 2, "64QAMLOWSE": 3}  # as TS 38.331 names them, in `spelling`


def _whole(*names: str) -> dict[str, Kind]:
    return dict.fromkeys(names, whole())


def record(keys: Mapping[str, Kind], required: tuple[str, ...] = ()) -> Kind:
    """An object's schema. `true` means its defaults, and `false` or null its absence."""

    def present(value: object) -> object:
        if not isinstance(value, Mapping):
            return {} if value is True else value
        return {
            key: item
            for key, item in value.items()
            if key not in keys or not (item is None or (item is False and key in _OBJECTS))
        }

    return tidied(validation.record(keys, required), present)


_OBJECTS = "dmrs", "ptrs", "csi_rs", "downlink", "mac", "uci"
DMRS = _whole(
    *("type", "length", "position", "additional", "groups_without_data"),
    *("n_id", "n_scid", "reference_prb"),
) | {"symbols": list_of(whole()), "hopping": validation.one_of("none", "group", "sequence")}
PTRS = _whole("time_density", "frequency_density", "offset")
UCI = {
    **_whole("ack", "csi1", "csi2"),
    **dict.fromkeys(("beta_ack", "beta_csi1", "beta_csi2", "scaling"), number()),
    "alone": FLAG,
}
UPLINK_ONLY = {"transform_precoding": FLAG, "pi2_bpsk": FLAG, "uci": record(UCI)}
CSI_RS = _whole("symbol", "subcarrier", "density", "n_id")
CARRIER = {**_whole("numerology", "prbs", "fft_size"), "carrier_hz": number()}
RECEIVER = {
    **_whole("antennas", "iterations"),
    **dict.fromkeys(("direction", "input"), TEXT),
    **dict.fromkeys(("early_stop", "harq", "interpolate_time"), FLAG),
}
FRONTHAUL = {  # O-RAN's
    "compression": tidied(
        TEXT, lambda name: "none" if name is False else validation.spelling(name).lower()
    ),
    "compression_header": FLAG,
    "eaxc": tidied(list_of(whole(0, 65535)), lambda ids: [ids] if isinstance(ids, int) else ids),
    "ru_address": TEXT,
    "mtu": whole(200, 65000),
}
SHARED = {  # a user's keys that the top level can set for all
    **_whole("layers", "mcs", "n_id", "rv", "first_symbol", "symbols", "overhead", "tbs_lbrm"),
    "mcs_table": validation.described(
        tidied(whole(), lambda table: _TABLES.get(validation.spelling(table), table)),
        "1, 2 or 3, or qam64, qam256 or qam64LowSE",
    ),
    "modulation": validation.one_of(*MODULATIONS),
    "rate": number(),
    "dmrs": record(DMRS),
    "ptrs": record(PTRS),
    "mapping": validation.one_of("A", "B"),
    **UPLINK_ONLY,
}
GRANT = {**SHARED, **_whole("first_prb", "prbs", "rnti"), "ports": list_of(whole())}
GRANT |= _whole("tbs", "base_graph")
HARQ = {"harq_process": whole(0, 31), "new_data": FLAG}
SLOT_GRANT = {**GRANT, **HARQ, "downlink": record(GRANT | HARQ)}
SPECIAL = 10, 2, 2  # an S slot's symbols: downlink, guard and uplink
MAC = {
    "users": whole(1, 256),
    "load": number(0, 100),
    "packet_bytes": whole(1, 10**7),
    "bler": number(0.001, 0.9),
}
USERS = list_of(record({**GRANT, "downlink": record(GRANT)}))
CELL = {
    **_whole("format", "first_slot", "most_layers"),
    "tdd": tidied(TEXT, lambda text: text.strip().upper() if isinstance(text, str) else text),
    "special": list_of(whole(0, 14)),
    "mac": record(MAC),
    "standard": validation.one_of("nr"),
    "description": TEXT,
    **CARRIER,
    "scs": number(),
    "sample_rate": number(),
    **RECEIVER,
    **FRONTHAUL,
    **SHARED,
    "csi_rs": record(CSI_RS),
    "downlink": record(SHARED),
    "users": either(whole(), (list, tuple), USERS),
}
ALTERNATIVES = (
    (("mcs",), ("modulation", "rate")),
    (("layers",), ("ports",)),
    (("numerology",), ("scs",)),
    (("fft_size",), ("sample_rate",)),
)
