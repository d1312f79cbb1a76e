"""The HTML reports, in a real browser."""

import csv
import shutil

import pytest

HOSTILE = "=<img src=x onerror=alert(1)>$x_{$"
POLICY = f"""
import megastation

class Named(megastation.Policy):
    name = {HOSTILE!r}

    def place(self, instruction, board):
        return board.devices[0]
"""


@pytest.fixture(scope="module")
def open_page():
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium)

        def open_page(path):
            page, complaints, requests = browser.new_page(), [], []
            for event in ("console", "pageerror", "dialog"):
                page.on(event, lambda complaint: complaints.append(complaint))
            page.on("request", lambda request: requests.append(request.url))
            page.goto(path.as_uri())
            assert not complaints
            assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
            assert page.evaluate("[...document.images].every(image => image.naturalWidth > 100)")
            return page.inner_text("body"), page.evaluate("[...document.images].map(i => i.alt)")

        yield open_page
        browser.close()


def test_a_runs_page_has_its_figures(cli, small, tmp_path, open_page):
    flags = [f"--set={key}={value}" for key, value in small["set"].items()]
    (tmp_path / "named.py").write_text(POLICY)
    policy = f"{tmp_path}/named.py:Named"
    assert (
        cli("run", "16x4", *flags, "--devices", "cpu", "--policy", policy, "--out", tmp_path)[0]
        == 0
    )
    text, figures = open_page(tmp_path / "report.html")
    assert HOSTILE in text and "modelled" not in text and len(figures) == 5


@pytest.mark.slow
def test_a_sweeps_page_says_modelled_and_keeps_names_as_text(cli, tmp_path, monkeypatch, open_page):
    monkeypatch.chdir(tmp_path)
    (tmp_path / f"{HOSTILE}.py").write_text(POLICY)
    sweep = "--rus", "1,2", "--devices", "sim:a100x1,sim:a100x2", "--frames", 10, "--out", "out"
    assert cli("bench", "--mimo", "8x2", "--policy", f"auto,{HOSTILE}.py:Named", *sweep)[0] == 0
    text, figures = open_page(tmp_path / "out" / "report.html")
    assert HOSTILE in text and len(figures) == 9 and all("(modelled)" in title for title in figures)
    assert figures[0].startswith("Missed deadlines") and "sim:a100x2" in text
    drawn = tmp_path / "out" / "figures"
    assert all("(modelled)" in figure.read_text() for figure in drawn.glob("*.svg"))
    assert len(list(drawn.glob("*.pdf"))) == 9
    with (tmp_path / "out" / "runs.csv").open() as file:
        assert {row["policy"] for row in csv.DictReader(file)} == {"auto", f"'{HOSTILE}.py:Named"}
