"""`megastation explain`."""

import json as json_module
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from megastation.cli import options
from megastation.cli.console import console, figure, print_json, table
from megastation.kernels.cell import Cell
from megastation.report.report import FORMAT
from megastation.runtime.choose_workload import workload_of
from megastation.scheduler.program import Program
from megastation.settings.run import Settings
from megastation.traffic.standards import load_any_cell


def explain(
    what: Annotated[
        str,
        typer.Argument(metavar="CELL|RESULTS", help="A cell, or a run's --out folder or report."),
    ],
    set: options.Set = None,
    direction: options.Direction = None,
    dot: Annotated[
        bool, options.switch(options.OUTPUT, "--dot", "A cell's DAG for Graphviz.")
    ] = False,
    json: options.Json = False,
) -> None:
    """Show a cell's DAG, or the critical path of a run's slowest frame."""
    if (report := _report_at(Path(what))) is not None:
        document = {
            "format": FORMAT,
            "clock": report["clock"],
            "slowest_frame": report["slowest_frame"],
        }
        (print_json if json else _print_path)(document)
        return
    cell = load_any_cell(what, options.overrides(set), direction).cell
    program = workload_of(cell, None, Settings()).program
    schedule = cell.schedule if isinstance(cell, Cell) else None
    if json:
        columns = program.opcodes, program.symbol_of, program.part_of, program.sources
        keys = "opcode", "symbol", "part", "sources"
        rows = [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]
        summary = {"mimo": cell.mimo, "direction": cell.direction, "schedule": schedule}
        print_json({"format": FORMAT, **summary, "instructions": rows})
    elif dot:
        print(*_dot(program), sep="\n")
    else:
        kind = f"schedule {schedule}" if schedule else "an NR slot"
        print(f"{cell.mimo}, {kind}: {len(program)} instructions")
        print(*_strands(program), sep="\n")


def _report_at(path: Path) -> dict[str, Any] | None:
    """The run's report at this path, or None if the path must name a cell instead."""
    file = path / "report.json" if path.is_dir() else path
    if path.is_dir() and not file.is_file():
        raise FileNotFoundError(
            f"{path} holds no report.json; name a run's --out folder, or a cell"
        )
    try:
        document = json_module.loads(file.read_bytes())
    except (OSError, ValueError, RecursionError):
        document = None
    if isinstance(document, dict) and "slowest_frame" in document and "clock" in document:
        if document.get("format") != FORMAT:
            raise ValueError(
                f"{file} has the format {document.get('format')!r}; this version reads {FORMAT}"
            )
        return document
    if path.is_dir():
        raise ValueError(f"{file} is not the report of a single run")
    return None


def _name(program: Program, index: int) -> str:
    opcode = program.opcodes[index]
    parts = {
        part for name, part in zip(program.opcodes, program.part_of, strict=True) if name == opcode
    }
    is_cut = len(parts) > 1 and opcode not in ("Load", "Store")
    return program.opcodes[index] + f" part {program.part_of[index]}" * is_cut


def _strands(program: Program) -> Iterator[str]:
    for strand in program.strands:
        steps = []
        for index in range(strand.start, strand.stop):
            outside = [s for s in program.sources[index] if s < strand.start]
            reads = ", ".join(
                _name(program, s) + f" of {program.symbol_of[s]}" * (program.opcodes[s] != "ZF")
                for s in outside
            )
            steps.append(_name(program, index) + f" (with {reads})" * bool(reads))
        yield f"symbol {strand.symbol:2}: {' > '.join(steps)}"


def _dot(program: Program) -> Iterator[str]:
    yield "digraph frame {\n  rankdir=LR; node [shape=box];"
    for index, symbol in enumerate(program.symbol_of):
        yield f'  {index} [label="{_name(program, index)}\\nsymbol {symbol}"];'
    yield from (f"  {source} -> {reader};" for source, reader in program.edges)
    yield "}"


def _print_path(document: dict[str, Any]) -> None:
    out, frame = console(), document["slowest_frame"]
    if frame is None:
        out.print("No frame of this run completed; its report's blame says why.")
        return
    modelled = " (modelled)" * (document["clock"] == "modelled")
    out.print(
        f"The slowest frame was {frame['frame']} of RU {frame['ru']}: {frame['latency_ms']:.3f} ms"
        f"{modelled}. Its critical path starts with a symbol at {frame['arrival_ms']:.3f} ms."
    )
    steps = table("step", "symbol", "device", "waited ms", "ran ms", "why there, and why then")
    steps.columns[-1].justify, last = "left", ""
    for step in frame["critical_path"]:
        why = f"{step['placed']}; {step['launched']}"
        times = figure(step["waited_ms"]), figure(step["run_ms"])
        steps.add_row(
            step["opcode"], str(step["symbol"]), str(step["device"]), *times, why * (why != last)
        )
        last = why
    out.print(steps)
