"""What the host's software costs in a model, in seconds."""

from typing import NamedTuple


class HostCosts(NamedTuple):
    run: float = 0.0  # each time the scheduling thread wakes and has something to decide
    offer: float = 0.0  # that thread's time for a frame, before its orders go out
    end: float = 0.0  # its time for a frame once that has ended
    refusal: float = 0.0  # in place of those two, for a frame that is turned away
    policy_call: float = 0.0
    reaction: float = 0.0  # from an executor's hearing of something to its first launch
    launch: float = 0.0  # an executor's own work for a chain or a copy, beside the driver's


# Ours were measured by `benchmarks/scheduler_cost.py`; `docs/model.md` names the CPU.
OWN = HostCosts(offer=55e-6, end=25e-6, refusal=19e-6, policy_call=4e-6, launch=1e-6)
PAPER_RUN_SECONDS = 12e-6  # one run of the paper's C++ instruction unit
HOST_COSTS = {
    "own": OWN,
    "paper": HostCosts(run=PAPER_RUN_SECONDS, reaction=PAPER_RUN_SECONDS),
    "measured": HostCosts(launch=OWN.launch),  # and all that the scheduling thread really takes
}
