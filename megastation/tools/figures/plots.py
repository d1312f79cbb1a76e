"""The figures. Each says on itself whether its times are modelled or measured."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

Data = Mapping[str, Any]
Mark = tuple[Any, float | None, float | None, float | None]
"""A point's x and y, and the ends of its interval."""
Curves = Mapping[str, Sequence[Mark]]
Scale = Literal["linear", "log", "percent"]

STYLE = {
    "text.parse_math": False,
    "svg.hashsalt": "megastation",
    "font.size": 9,
    "pdf.fonttype": 42,
}
COLOURS = (  # Okabe and Ito's, which colour-blind readers can tell apart, and then others
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9", "#999999"),
    *("#332288", "#882255", "#999933", "#44AA99"),
)
MARKERS = "os^vDPX*"
DASHES = ("-", "--", "-.", (0, (1, 1)), (0, (5, 1)))
MOST_COLUMNS = 3


def _panels(
    count: int, title: str, clock: str | None, width: float = 3.4
) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, MOST_COLUMNS)
    rows = -(-count // columns)
    figure = Figure(figsize=(max(width * columns, 5.6), 2.7 * rows + 0.8), layout="constrained")
    figure.suptitle(title + {"modelled": " (modelled)", "wall": " (measured)"}.get(clock or "", ""))
    panels = [figure.add_subplot(rows, columns, n + 1) for n in range(count)]
    for axes in panels:
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _legend(figure: Figure, order: Sequence[str] = ()) -> None:
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    entries = {name: entries[name] for name in order if name in entries} | entries
    columns = max(int(figure.get_figwidth() * 15) // (max(map(len, entries), default=0) + 8), 1)
    if entries:
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
        )


def _look(names: Sequence[str], name: str) -> dict[str, Any]:
    """A series' colour, label and layer, from its place in `names`, so all figures agree."""
    index = names.index(name)
    return {"color": COLOURS[index % len(COLOURS)], "label": name.lstrip("_"), "zorder": 3 + index}


def _plain_log(axes: Axes) -> None:
    """Use a log axis with plain labels. Mathtext is off, so that users' names stay as text."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, high / 20), high)  # so that there are two labels at least
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
    axes.yaxis.set_minor_formatter(lambda value, _: "")


def ccdfs(
    title: str, clock: str, panels: Mapping[str, tuple[float, Mapping[str, Any]]], names: list[str]
) -> Figure:
    """Each panel has its deadline, and by name the points of a latency CCDF."""
    figure, all_axes = _panels(len(panels), title, clock)
    for axes, (heading, (deadline, curves)) in zip(all_axes, panels.items(), strict=True):
        ends = [ms for points in curves.values() for ms, _ in points if ms < math.inf]
        edge = 1.05 * max([deadline, *ends])
        for name, points in curves.items():
            look = _look(names, name)
            look["linestyle"] = DASHES[names.index(name) % len(DASHES)]
            axes.step(*zip(*((min(ms, edge), y) for ms, y in points), strict=True), **look)
        axes.axvline(deadline, color="0.3", linestyle=":", label="deadline")
        _plain_log(axes)
        axes.set(title=heading, xlabel="latency, ms", ylabel="share as slow, or dropped")
    _legend(figure)
    return figure


def curves(
    title: str,
    clock: str | None,
    labels: tuple[str, str],
    panels: Mapping[str, Curves],
    names: Sequence[str],
    scale: Scale = "linear",
) -> Figure:
    """Draw lines where x is a number, and bars where it is a name. `names` lists every curve."""
    xs = list(dict.fromkeys(m[0] for each in panels.values() for c in each.values() for m in c))
    drawn = [name for name in names if any(name in each for each in panels.values())]
    are_names = any(isinstance(x, str) for x in xs)
    width = min(max(0.16 * len(xs) * (len(drawn) + 1) * are_names, 4.2), 14 / min(len(panels), 3))
    figure, all_axes = _panels(len(panels), title, clock, width)
    for axes, (heading, each) in zip(all_axes, panels.items(), strict=True):
        places = [x for x in xs if any(x == mark[0] for marks in each.values() for mark in marks)]
        for name, marks in each.items():
            known = [m for m in marks if m[1] is not None and (m[1] > 0 or scale != "log")]
            if known and are_names:
                side = 0.8 / len(drawn)
                shift = (drawn.index(name) + 0.5) * side - 0.4
                placed = [(places.index(x) + shift, y, low, high) for x, y, low, high in known]
                _bars(axes, placed, side, _look(names, name), scale)
            elif known:
                _line(axes, sorted(known), names.index(name), _look(names, name))
        if are_names:
            is_tight = sum(len(str(x)) + 2 for x in places) > 13 * width
            slant: dict[str, Any] = {"rotation": 35, "ha": "right"} if is_tight else {}
            axes.set_xticks(range(len(places)), map(str, places), **slant)
            axes.set_xlim(-0.6, len(places) - 0.4)
            axes.grid(False, axis="x")
        elif all(float(x).is_integer() for x in places):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        _set_scale(axes, scale)
        axes.set(title=heading, xlabel=labels[0], ylabel=labels[1])
    if len(drawn) > 1:
        _legend(figure, drawn)
    return figure


def _with_errors(marks: Sequence[Mark]) -> tuple[Any, Any, Any]:
    xs, ys, lows, highs = np.array(marks, float).T  # None becomes NaN
    errors = np.nan_to_num([ys - lows, highs - ys]).clip(0)
    return xs, ys, errors if errors.any() else None


def _bars(
    axes: Axes, marks: Sequence[Mark], width: float, look: dict[str, Any], scale: Scale
) -> None:
    xs, ys, errors = _with_errors(marks)
    thin = {"elinewidth": 0.8, "ecolor": "0.25", "zorder": 99}
    axes.bar(xs, ys, width, yerr=errors, error_kw=thin, **look)
    if scale == "percent":  # or else a policy that misses nothing would look as if it had not run
        zeros = ys == 0
        axes.plot(xs[zeros], ys[zeros], "o", markersize=4, color=look["color"], clip_on=False)


def _line(axes: Axes, marks: Sequence[Mark], index: int, look: dict[str, Any]) -> None:
    """Hollow markers and dashes let a curve be seen through one that covers it."""
    look.update(marker=MARKERS[index % len(MARKERS)], markersize=4 + index % 5)
    look.update(fillstyle="none", linestyle=DASHES[index % len(DASHES)])
    axes.errorbar(*_with_errors(marks), capsize=2, elinewidth=0.8, **look)


def _set_scale(axes: Axes, scale: Scale) -> None:
    if scale == "log":
        _plain_log(axes)
    elif scale == "percent":  # 0.1% and 10% differ greatly, and 0 must show too
        axes.set_yscale("symlog", linthresh=0.1, linscale=0.5)
        axes.set_yticks([0, 0.1, 1, 10, 100], ["0", "0.1", "1", "10", "100"])
        axes.set_ylim(-0.02, 130)
    elif axes.get_ylim()[1] > 0 <= min(axes.dataLim.intervaly):
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])


def stages(clock: str, by_run: Mapping[str, Mapping[str, float]]) -> Figure:
    figure, [axes] = _panels(1, "Run time of each stage", clock, width=8)
    figure.set_figheight(1.6 + 0.3 * len(by_run))
    opcodes = list(dict.fromkeys(op for times in by_run.values() for op, ms in times.items() if ms))
    left = np.zeros(len(by_run))
    for index, opcode in enumerate(opcodes):
        widths = np.array([times.get(opcode, 0.0) for times in by_run.values()])
        hatch = "//" * (index >= len(COLOURS))
        axes.barh(range(len(by_run)), widths, 0.7, left, hatch=hatch, **_look(opcodes, opcode))
        left += widths
    axes.set_yticks(range(len(by_run)), by_run)
    axes.set(xlabel="ms a frame, summed over its instructions", ylim=(len(by_run) - 0.5, -0.5))
    _legend(figure)
    return figure


def occupancy(clock: str, panels: Mapping[str, Data]) -> Figure:
    figure, all_axes = _panels(
        len(panels), "SMs claimed by running instructions", clock, width=8 / min(len(panels), 2)
    )
    for axes, (heading, data) in zip(all_axes, panels.items(), strict=True):
        shares = np.array(list(data["devices"].values()) or [[0.0]])
        extent = 0, shares.shape[1] * data["bin_ms"], len(shares) - 0.5, -0.5
        image = axes.imshow(
            shares, "Blues", vmin=0, vmax=1, aspect="auto", extent=extent, interpolation="none"
        )
        step = -(-len(shares) // 8)
        axes.set_yticks(range(0, len(data["devices"]), step), list(data["devices"])[::step])
        axes.set(title=heading, xlabel="ms", ylabel="device")
        axes.grid(False)
    figure.colorbar(image, ax=all_axes, label="share of its SMs")
    return figure


def constellations(users: Sequence[Sequence[Sequence[float]]]) -> Figure:
    columns = min(len(users), 8 if len(users) > 4 else 4)
    rows = -(-len(users) // columns)
    side = 1.3 if columns > 4 else 2.0
    figure = Figure(figsize=(max(side * columns, 4), side * rows + 0.7), layout="constrained")
    figure.suptitle("Equalised points of the first uplink symbol")
    for user, points in enumerate(users):
        axes = figure.add_subplot(rows, columns, user + 1, aspect="equal")
        axes.plot(*zip(*points, strict=True), ".", markersize=1.5, color=COLOURS[0])
        axes.set(xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), xticks=[], yticks=[], title=f"user {user}")
    return figure


def users(report: Data) -> Figure:
    """Each user's EVM and wrong blocks. Users are numbered across all RUs."""
    figure, (quality, errors) = _panels(2, "Each user's reception", None, width=4.2)
    everyone = [user for ru in report["per_ru"] for user in ru["users"]]
    directions = list(dict.fromkeys(user["direction"] for user in everyone))
    for direction in directions:
        own = [user for user in everyone if user["direction"] == direction]
        look: dict[str, Any] = _look(directions, direction)
        look |= {"label": f"{direction}link", "markersize": 3}
        quality.plot([math.nan if u["evm_db"] is None else u["evm_db"] for u in own], "o", **look)
        wrong = [
            u["failed_blocks"] if u["block_errors"] is None else u["block_errors"] for u in own
        ]
        shares = np.array(wrong, float) / [u["blocks"] for u in own]  # None becomes NaN
        errors.plot(shares, "o", clip_on=False, **look)
    middle, half = np.mean(quality.get_ylim()), max(np.ptp(quality.get_ylim()) / 2, 1.0)
    quality.set(ylabel="EVM, dB", ylim=(middle - half, middle + half))
    errors.set(ylabel="share of blocks wrong", ylim=(0, max(errors.get_ylim()[1], 0.01)))
    for axes in (quality, errors):
        axes.set_xlabel("user")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _legend(figure)
    return figure


def resilience(result: Data) -> Figure:
    dropped = sum(phase["dropped"] for phase in result["phases"])
    figure, [rate] = _panels(
        1, f"Throughput as the pool changes: {dropped} frames dropped", result["clock"], 8
    )
    pool, samples = rate.twinx(), result["samples"]
    times = [sample["time_ms"] for sample in samples]
    for axes, key, label in ((rate, "frames_per_s", "frames/s"), (pool, "devices", "devices")):
        values = [sample[key] for sample in samples]
        axes.step(times, values, where="post", **_look(["frames/s", "devices"], label))
        axes.set(ylabel=label, ylim=(0, max([*values, 1]) * (1.1 if axes is rate else 1.5)))
    rate.set_xlabel(f"ms from the first frame, in samples of {result['sample_ms']:g}")
    pool.yaxis.set_major_locator(MaxNLocator(integer=True))
    _legend(figure)
    return figure
