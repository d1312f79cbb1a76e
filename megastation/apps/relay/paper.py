"""The paper's comparison of five ways to reach the user, with its figures beside ours."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from megastation.apps.common.engine import Engine
from megastation.apps.relay.formats import ACCESS, BACKHAUL
from megastation.apps.relay.link import LinkCounts
from megastation.apps.relay.network import Network, Site, random_blocks, run_direct
from megastation.apps.relay.runs import FORMAT

SHADOWING_DB = (-2, -1, 0, 1, 2)  # on the blocked FR1 paths, in each transmission
# The paper measured a hall. These are fitted to its losses, so they do not predict them.
_HALL = Site(fr1_phase_noise=2, direct_snr=17, forward_failed=True)
SITES = {
    "far": replace(_HALL, backhaul_snr=21.5, access_snr=4),
    "near": replace(_HALL, backhaul_snr=19.7, access_snr=3.5),
}
_KEYS = "ber", "payload_mbit_per_s", "loss_percent", "backhaul_evm_percent"
_FIGURES = {  # by site, CSI-RS and phase correction
    ("far", False, True): (1.23e-4, 18.89, 0.70, 10.11),
    ("far", False, False): (2.68e-3, 14.86, 21.89, 10.11),
    ("far", True, True): (7.69e-3, 13.84, 27.45, 15.51),
    ("far", True, False): (1.43e-2, 9.82, 48.38, 15.51),
    ("near", False, True): (9.7e-4, 15.54, 18.31, 15.77),
    ("near", False, False): (9.68e-3, 12.22, 35.76, 15.77),
    ("near", True, True): (9.12e-3, 11.16, 41.34, 18.47),
    ("near", True, False): (None, 7.52, 60.47, 18.47),
}
_DIRECT = 9.97e-2, 5.73, 75.14, None


def compare(engine: Engine, frames: int, seed: int, say: Callable[[str], None]) -> dict[str, Any]:
    """Run the five cases. Every row meets the same echoes, phase noise and noise."""
    transmissions, rows = list(enumerate(SHADOWING_DB, len(SHADOWING_DB) * seed)), []
    for (name, csi_rs, corrected), figures in _FIGURES.items():
        site = replace(SITES[name], use_csi_rs=csi_rs, track_phase=corrected)
        say(f"{name}, {site.pilots}, with{'out' * (not corrected)} phase correction")
        engine.plan(site.programs())
        whole, backhaul = LinkCounts(), LinkCounts()
        for each, shadow in transmissions:
            network = Network(replace(site, backhaul_snr=site.backhaul_snr + shadow), engine, each)
            for _ in network.carry(random_blocks(frames, each)):
                pass
            whole, backhaul = (
                whole + network.forwarder.end_to_end,
                backhaul + network.backhaul.tally,
            )
        evm = {"backhaul_evm_percent": backhaul.to_dict(BACKHAUL)["evm_percent"]}
        case = {"site": name, "pilots": site.pilots, "phase_correction": corrected}
        rows.append(case | _beside(whole.to_dict(ACCESS) | evm, figures))
    direct, site = LinkCounts(), SITES["far"]
    for each, shadow in transmissions:
        shadowed = replace(site, direct_snr=site.direct_snr + shadow)
        direct += run_direct(shadowed, engine, each, random_blocks(frames, each))
    case = {"site": "direct", "pilots": "dmrs", "phase_correction": None}
    rows.append(case | _beside(direct.to_dict(BACKHAUL) | {_KEYS[-1]: None}, _DIRECT))
    snrs = {name: [site.backhaul_snr, site.access_snr] for name, site in SITES.items()}
    conditions = {
        "snr_db": snrs | {"direct": site.direct_snr},
        "phase_noise_hz": site.phase_noise,
        "fr1_phase_noise_hz": site.fr1_phase_noise,
    }
    size = {"transmissions": len(transmissions), "frames": frames, "shadowing_db": SHADOWING_DB}
    head = {"format": FORMAT, "paper": "IAB relay", "emulated": True, "pool": engine.pool_name}
    return head | size | conditions | {"results": rows}


def _beside(ours: dict[str, Any], figures: tuple[float | None, ...]) -> dict[str, Any]:
    return {"ours": ours, "paper": dict(zip(_KEYS, figures, strict=True))}
