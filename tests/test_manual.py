"""The commands that the README and the manual show, run page by page in an empty folder."""

import re
import shlex
import subprocess
import sys
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path

import pytest
import typer

from megastation.cli import app_of
from megastation.devices.cuda import CudaUnavailable, discover

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
COMMANDS = typer.main.get_command(app_of()).commands
SHOWN = re.compile(r"(?:^ *|&& \.venv/bin/)megastation +([a-z][a-z-]*(?: .*)?)$", re.MULTILINE)
# Added to a command that starts so, to keep the suite short. A later flag beats an earlier one.
SHORTER = {
    "run": "--frames 4",
    "send": "--frames 4",
    "bench": "--frames 2",
    "bench --suite": "--frames 2 --draws 1",
    "bench --scenario": "--frames 2 --seeds 1",
    "plan --scenario": "--frames 20",
    "calibrate": "--mimo 16x4,32x8",
    "bench --mimo 16x4": "--frames 2 --snr 0,30",
    "resilience": "--frames 200",
    "bench --mimo paper:64x32": "--frames 2 --mimo paper:64x32 --policy auto,frame",
    "split --tx all": "--frames 2",
    "split --tx 7.2x": "--frames 1",
    "split --offload": "--frames 1",
    "beams --channel": "--searches 1",
    "beams --paper": "--searches 1",
    "link 2x2": "--frames 8",
    "link --paper": "--frames 2",
    "sense --speed": "--frames 200",
}
TESTED_ELSEWHERE = "bench --paper"  # in test_bench.py, without its dozens of figures


def shown_on(page):
    text = page.read_text().replace("\\\n", " ")
    return [shlex.split(line, comments=True) for line in SHOWN.findall(text)]


def needs_the_readers_own(words):
    """A name in capitals stands for a file, host or radio that only the reader has."""
    return any(re.match(r"(\w+://)?[A-Z]{3,}\b", w) and not Path(w).exists() for w in words)


def lacks_what_it_needs(words):
    if any("torch" in word for word in words):
        return not find_spec("torch")
    try:
        return any(word.startswith("cuda") for word in words) and not discover()
    except CudaUnavailable:
        return True


def shortened(words):
    starts = [start for start in SHORTER if " ".join(words).startswith(start)]
    return words + SHORTER[starts[-1]].split() if starts and "--compare" not in words else words


@pytest.mark.parametrize("page", [p for p in PAGES if shown_on(p)], ids=lambda page: page.name)
@pytest.mark.slow
def test_a_pages_commands_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("README.md", "docs", "configs"):
        Path(name).symlink_to(ROOT / name)
    beside = []
    try:
        for words, following in pairwise([*shown_on(page), [""]]):
            runs_beside = words[-1] == "&"
            words = words[:-1] if runs_beside else words
            COMMANDS[words[0]].make_context(words[0], words[1:])
            is_long = " ".join(words).startswith(TESTED_ELSEWHERE)
            if is_long or needs_the_readers_own(words) or lacks_what_it_needs(words):
                continue
            if runs_beside:
                beside.append(start_listener(shortened(words)))
                continue
            status, output, errors = cli(*shortened(words))
            assert status == 0 and output.strip(), f"{shlex.join(words)}\n{errors}"
            while beside and following[0] != "send":
                assert beside[-1].wait(60) == 0, beside[-1].args
                beside.pop()
    finally:
        for process in beside:
            process.kill()


def start_listener(words):
    """Return once it says that it is listening."""
    command = [sys.executable, "-m", "megastation", *words]
    process = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    assert any("listening" in line.lower() for line in process.stderr), command
    return process


def test_every_command_is_shown():
    assert {words[0] for page in PAGES for words in shown_on(page)} == set(COMMANDS)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
