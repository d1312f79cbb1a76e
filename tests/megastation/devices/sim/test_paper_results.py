import json
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[4] / "benchmarks" / "paper_results.py"


@pytest.mark.slow
def test_the_profiles_stay_near_the_figures_that_they_were_fitted_to():
    command = [sys.executable, SCRIPT, "--frames", "3", "--json"]
    results = json.loads(subprocess.check_output(command))
    claims = results["claims"]
    assert {figure["claim"] for figure in claims} == {f"C{n}" for n in range(1, 16)}
    assert all(f["agrees"] for f in claims if f["claim"] in ("C9", "C10", "C11", "C13"))
    assert all(f["model"] > 0 for f in claims if f["claim"] in ("C3", "C14"))
    against = {row["baseline"]: row["modelled"]["UL mean"] for row in results["headline"]}
    assert against["frame, one stream"] > against["task"] > against["symbol"]
