"""`megastation plan`."""

from dataclasses import asdict, replace
from typing import Annotated

import typer

from megastation.cli import options
from megastation.cli.console import figure, note, print_json, say
from megastation.cli.options import POOL, TRAFFIC, flag, switch
from megastation.settings.run import Settings
from megastation.tools import planner
from megastation.tools import pooling as pools


def plan(
    cells: Annotated[
        list[str] | None,
        typer.Argument(metavar="[CELL]...", help=options.CELL_HELP, show_default="64x16"),
    ] = None,
    rus: Annotated[int | None, flag(TRAFFIC, "N", "Radio units of each cell.", "1")] = None,
    set: options.Set = None,
    scenario: options.Scenario = None,
    direction: options.Direction = None,
    deadline: options.Deadline = None,
    gpu: Annotated[
        str | None, flag(POOL, "TYPE", "Find the fewest of these: a profile or FILE.json.", "a100")
    ] = None,
    devices: Annotated[
        str | None, flag(POOL, "sim:POOL", "Find the most RUs that this holds.")
    ] = None,
    spare: Annotated[bool, switch(POOL, "--spare", "The load must fit with one GPU lost.")] = False,
    pooling: Annotated[
        bool, switch(POOL, "--pooling", "Set the pool's GPUs and energy against a GPU for each RU.")
    ] = False,
    policy: options.Policy = "auto",
    host_time: options.HostTime = Settings.host_time,
    frames: Annotated[
        int | None, flag(TRAFFIC, "N", "Frames per RU, after the last change of load.", "300")
    ] = None,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Find the smallest modelled pool for some cells, or the most RUs for a pool."""
    settings = options.settings_of(locals() | {"rus": None})

    if scenario is not None and (cells or rus):
        raise ValueError(
            "scenario cannot be used with cells or rus, as a scenario names its own RUs"
        )
    saving = None
    if devices is not None:
        if gpu or rus or scenario or len(cells or ()) > 1:
            raise ValueError(
                "with --devices, give one cell and neither --gpu, --rus nor --scenario"
            )
        if pooling:
            raise ValueError("--pooling finds its own pool, so it cannot be used with --devices")
        answer = planner.most_rus(replace(settings, cell=cells[0] if cells else None), spare, say)
    else:
        if cells is not None and len(cells) > 1:
            units = [{"cell": cell, "count": 1 if rus is None else rus} for cell in cells]
            settings = replace(settings, scenario={"format": 1, "rus": units})
        elif scenario is None:
            settings = replace(settings, cell=cells[0] if cells else None, rus=rus)
        gpu = (gpu or "a100").removeprefix("sim:")
        if pooling:
            pools.check_can_pool(settings)
        answer = planner.smallest_pool(settings, gpu, spare, say)
        if pooling and answer.devices:
            saving = pools.pooling(settings, gpu, answer.devices)
    for text in answer.notes:
        note(text)
    if json:
        print_json(asdict(answer) | {"pooling": saving and asdict(saving)})
    else:
        _print(answer, asked_for_rus=devices is not None)
        if saving:
            _print_pooling(saving)
        print("Assumed:", *answer.assumptions, sep="\n- ")


def _print(plan: planner.Plan, asked_for_rus: bool) -> None:
    if not plan.feasible:
        subject = "This pool cannot hold one RU" if asked_for_rus else "No pool can do it"
        print(f"{subject} (modelled): {plan.why}.")
        return
    spare = ", one GPU being spare" * plan.spare
    print(f"{plan.devices} holds {plan.rus} RU(s){spare} (modelled).")
    step = (
        "With one RU more"
        if asked_for_rus
        else "With one GPU fewer" + " and none spare" * plan.spare
    )
    is_least = plan.why == planner.NONE_SMALLER
    reason = "It is the busiest" if is_least else f"{step}, {plan.why}"
    print(f"What binds: {plan.binds}. {reason}.")
    print(
        f"Headroom: {plan.headroom:.0%}. Shares:",
        ", ".join(f"{n} {s:.0%}" for n, s in plan.shares.items()),
    )
    if plan.latency_ms:
        print(
            f"Latency: mean {plan.latency_ms['mean']:.2f} ms, most {plan.latency_ms['max']:.2f} ms."
        )


def _print_pooling(saving: pools.Pooling) -> None:
    pooled, dedicated = saving.pooled, saving.dedicated
    for name, side in (("Pooled", pooled), ("A GPU for each RU", dedicated)):
        print(
            f"{name}: {side.gpus} GPU(s), {figure(side.energy_j, 1)} J in {saving.seconds:.2f} s; "
            f"links {side.link_share:.0%} and SMs {side.sm_share:.0%} busy; {side.missed} missed."
        )
    saved = f"Pooling saves {dedicated.gpus - pooled.gpus} GPU(s)"
    if pooled.energy_j and dedicated.energy_j:
        saved += f" and {1 - pooled.energy_j / dedicated.energy_j:.0%} of the energy"
    print(f"{saved} (modelled, with assumed power).")
