"""The flags of `run`, which other commands share, and how they become settings."""

import inspect
import sys
from collections.abc import Callable, Collection, Mapping
from contextlib import redirect_stdout
from typing import Annotated, Any, TypeVar

import typer

from megastation.api.experiment import Experiment
from megastation.settings.run import HOST_TIMES, Settings

Command = Callable[..., None]
Subject = TypeVar("Subject")
Loaded = TypeVar("Loaded")

CHECK_FAILED = 1
TRAFFIC, POOL, OUTPUT = "Traffic", "Pool and time", "Output"
CELL_HELP = (
    "A JSON config, ANTENNASxUSERS such as 64x16, the paper's lighter paper:64x16, "
    "or a 5G NR cell such as nr:64x8."
)


def flag(panel: str, metavar: str, help: str, default: str | bool = True, *names: str) -> object:
    return typer.Option(
        *names, metavar=metavar, help=help, show_default=default, rich_help_panel=panel
    )


def switch(panel: str, name: str, help: str, default: str | bool = False) -> object:
    return typer.Option(name, help=help, show_default=default, rich_help_panel=panel)


Texts = list[str] | None
Set = Annotated[Texts, flag(TRAFFIC, "KEY=VALUE", "Override a config key.", True, "--set")]
Scenario = Annotated[
    str | None, flag(TRAFFIC, "FILE", "Unlike RUs and their pool, in place of CELL.")
]
Input = Annotated[
    str | None,
    flag(
        TRAFFIC,
        "PATH|udp://HOST:PORT",
        "Agora's data files, NR slots, samples, Sounder HDF5, a capture, or live packets.",
        "generated",
    ),
]
Truth = Annotated[
    str | None, flag(TRAFFIC, "PATH", "The payload that was sent, if the input lacks it.")
]
Datatype = Annotated[
    str | None, flag(TRAFFIC, "TYPE", "Of raw IQ: cf32, ci16, ci8, cu8...", "from the suffix")
]
Grants = Annotated[
    str | None,
    flag(TRAFFIC, "FILE", "JSON Lines: each NR slot's number and grants.", "the cell's own users"),
]
IdleExit = Annotated[
    str | None, flag(TRAFFIC, "SECONDS|never", "The silence that ends a live run.", "5")
]
Direction = Annotated[str | None, flag(TRAFFIC, "up|down|both", "What data symbols carry.")]
Rus = Annotated[int | None, flag(TRAFFIC, "N", "Radio units.", "1")]
Frames = Annotated[int | None, flag(TRAFFIC, "N", "Frames per RU.", "100, or those in the input")]
Snr = Annotated[
    float | None,
    flag(TRAFFIC, "DB", "Mean user's power over the noise, per antenna and subcarrier.", "25"),
]
Channel = Annotated[
    str | None,
    flag(
        TRAFFIC,
        "NAME|FILE.npy",
        "rayleigh, flat, tdl-a to tdl-e (as in tdl-c:300ns:100hz), tdla30-10 etc., or a file.",
        "rayleigh; tdl-a for NR",
    ),
]
Impair = Annotated[
    Texts,
    flag(
        TRAFFIC,
        "KEY=VALUE",
        "cfo=300hz, delay=1us, leak=-25db, dc, interferer=3db, power_spread or phase_noise.",
        True,
        "--impair",
    ),
]
Csi = Annotated[
    str, flag(TRAFFIC, "estimated|perfect", "Perfect gives the receiver the true channel.")
]
Seed = Annotated[int, flag(TRAFFIC, "N", "Seeds all that is random.")]

Devices = Annotated[
    str | None,
    flag(POOL, "POOL", "auto, cpu, cpu:3, cuda, cuda:0,1, sim:a100x4 or sim:FILE.json.", "auto"),
]
RealDevices = Annotated[str, flag(POOL, "POOL", "auto, cpu, cpu:3, cuda or cuda:0,1.")]
Threads = Annotated[int | None, flag(POOL, "N", "Workers per cpu device.", "a share of the cores")]
Pin = Annotated[bool, switch(POOL, "--pin", "Keep each cpu worker on one core.")]
Policy = Annotated[
    str, flag(POOL, "NAME", "auto, megastation, frame, symbol, task, a plug-in or file.py:Class.")
]
Kernels = Annotated[str, flag(POOL, "tuned|reference", "Tuned kernels, or plain NumPy or CuPy.")]
Stages = Annotated[
    Texts,
    flag(
        POOL, "OPCODE=file.py:name", "Your own PilotFFT, ZF, EqDemodul or Precode.", True, "--stage"
    ),
]
Realtime = Annotated[
    bool | None,
    switch(
        POOL,
        "--realtime/--no-realtime",
        "Offer symbols at air time, and enforce the deadline.",
        "on for sim and UDP",
    ),
]
Deadline = Annotated[
    float | None, flag(POOL, "MS", "From a frame's first symbol.", "four frame times")
]
Slots = Annotated[
    int | None, flag(POOL, "N", "Frames in flight per RU.", "frame times in the deadline + 2")
]
Burst = Annotated[bool, switch(POOL, "--burst", "Whole frames at once, one in flight per RU.")]
Faults = Annotated[
    Texts,
    flag(
        POOL, "EVENT", "remove:1@300ms, or drain, hang, add or slow:1x4 likewise.", True, "--fault"
    ),
]
Fallback = Annotated[str | None, flag(POOL, "cpu", "Where frames go if the pool empties.")]
Compute = Annotated[
    bool, switch(POOL, "--compute", "On sim, also run the CPU kernels and check bits.")
]
HostTime = Annotated[str, flag(POOL, "|".join(HOST_TIMES), "On sim, what the host's work costs.")]

Out = Annotated[str | None, flag(OUTPUT, "DIR", "Write the report and results here.")]
Save = Annotated[str | None, flag(OUTPUT, "channel,symbols,llr", "Also write these to --out.")]
Trace = Annotated[str | None, flag(OUTPUT, "FILE", "Write a trace for ui.perfetto.dev.")]
Metrics = Annotated[
    str | None, flag(OUTPUT, "[HOST:]PORT", "Serve Prometheus metrics, on loopback without a host.")
]
Overwrite = Annotated[bool, switch(OUTPUT, "--overwrite", "Replace earlier results.")]
Json = Annotated[bool, switch(OUTPUT, "--json", "Print one JSON document.")]

# One for each keyword of `Settings`, which has its default. --help lists them in this order.
RUN_FLAGS: dict[str, object] = {
    "set": Set,
    "scenario": Scenario,
    "input": Input,
    "truth": Truth,
    "datatype": Datatype,
    "grants": Grants,
    "idle_exit": IdleExit,
    "direction": Direction,
    "rus": Rus,
    "frames": Frames,
    "snr": Snr,
    "channel": Channel,
    "impair": Impair,
    "csi": Csi,
    "seed": Seed,
    "devices": Devices,
    "threads": Threads,
    "pin": Pin,
    "policy": Policy,
    "kernels": Kernels,
    "stages": Stages,
    "realtime": Realtime,
    "deadline": Deadline,
    "slots": Slots,
    "burst": Burst,
    "faults": Faults,
    "fallback": Fallback,
    "compute": Compute,
    "host_time": HostTime,
    "out": Out,
    "save": Save,
    "trace": Trace,
    "metrics": Metrics,
    "overwrite": Overwrite,
}


def with_run_flags(*, without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Give a command the flags of `run`, in its `**flags`. It may declare any of them itself."""

    def decorate(command: Command) -> Command:
        keyword = inspect.Parameter.KEYWORD_ONLY
        own = {
            name: parameter.replace(kind=keyword)
            for name, parameter in inspect.signature(command).parameters.items()
            if parameter.kind != parameter.VAR_KEYWORD
        }
        shared = [
            inspect.Parameter(name, keyword, default=getattr(Settings, name), annotation=kind)
            for name, kind in RUN_FLAGS.items()
            if name not in without and name not in own
        ]
        last = [own.pop(name) for name in ("out", "save", "trace", "json") if name in own]
        parameters = [*own.values(), *shared, *last]
        vars(command)["__signature__"] = inspect.Signature(parameters)
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command

    return decorate


def overrides(pairs: Texts, usage: str = "--set takes KEY=VALUE") -> dict[str, object]:
    values: dict[str, object] = {}
    for pair in pairs or ():
        key, equals, value = pair.partition("=")
        if not equals:
            raise ValueError(f"{usage}; got {pair!r}")
        values[key.strip()] = value.strip()
    return values


def impairments(pairs: Texts) -> dict[str, object] | None:
    found = overrides(pairs, "--impair takes KEY=VALUE")
    if len(found) < len(pairs or ()):
        raise ValueError(
            "--impair has a key twice; give several values at once, as in cfo=300,-200"
        )
    return found or None


def settings_of(flags: Mapping[str, Any]) -> Settings:
    """Build `Settings` from a command's arguments, ignoring those that are not settings."""
    known = {name: value for name, value in flags.items() if name in Settings.__annotations__}
    known["set"] = overrides(known.get("set"))
    known["impair"] = impairments(known.get("impair"))
    known["stages"] = overrides(known.get("stages"), "--stage takes OPCODE=file.py:name") or None
    return Settings(**{name: value for name, value in known.items() if value is not None})


def quietly(load: Callable[[Subject], Loaded], subject: Subject) -> Loaded:
    """Call `load` with its prints sent to standard error, since users' files may print."""
    with redirect_stdout(sys.stderr):
        return load(subject)


def experiment_of(settings: Settings) -> Experiment:
    return quietly(Experiment, settings)
