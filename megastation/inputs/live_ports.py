"""The sockets of a run's live RUs, none of which may take another's packets."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from megastation.traffic.cells import CellConfig
from megastation.traffic.fronthaul.packets import Fronthaul
from megastation.traffic.fronthaul.ports import MOST_RADIOS, Endpoint, parse_endpoint
from megastation.traffic.oran.options import USUAL_PORT
from megastation.traffic.standards import AnyConfig

_ANY_HOST = {"0.0.0.0", "::"}


class PortRun(NamedTuple):
    """An RU's ports, one for each of its radios."""

    ru: int
    endpoint: Endpoint
    radios: int

    def __str__(self) -> str:
        return self.endpoint.describe(self.radios)

    def overlaps(self, other: "PortRun") -> bool:
        ours, theirs = self.endpoint, other.endpoint
        if not (ours.port and theirs.port):
            return False
        same_host = ours.host == theirs.host or bool({ours.host, theirs.host} & _ANY_HOST)
        return same_host and -self.radios < ours.port - theirs.port < other.radios


def port_run(ru: int, address: str, config: AnyConfig) -> PortRun:
    port, radios = USUAL_PORT, 1
    if isinstance(config, CellConfig):
        fronthaul = Fronthaul.of(config)
        port, radios = fronthaul.baseband_port, fronthaul.radios
    return PortRun(ru, parse_endpoint(address, port, radios), radios)


def check_uplinks(runs: Sequence[PortRun]) -> None:
    if (total := sum(run.radios for run in runs)) > MOST_RADIOS:
        raise ValueError(f"the live RUs have {total} radios; the limit over UDP is {MOST_RADIOS}")
    for first, second in combinations(runs, 2):
        if first.overlaps(second):
            raise ValueError(
                f"RU {first.ru} listens on {first} and RU {second.ru} on {second}; packets do not "
                "name their RU, so give each ports of its own, with a scenario's input key"
            )


def check_downlinks(runs: Sequence[PortRun]) -> None:
    for first, second in combinations(runs, 2):
        if first.overlaps(second):
            raise ValueError(
                f"RU {first.ru} sends its downlink to {first} and RU {second.ru} to {second}; "
                "set bs_rru_addr or bs_rru_port for each, so that no radio gets another's"
            )
