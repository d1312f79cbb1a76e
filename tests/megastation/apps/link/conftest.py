import json

import pytest


@pytest.fixture
def link(cli):
    """The command's report."""

    def run(*arguments):
        status, out, error = cli("link", *arguments, "--devices", "cpu", "--json")
        assert status == 0, error
        return json.loads(out)

    return run


@pytest.fixture
def quick():
    """Flags for a short slot."""
    keys = ("fft_size=128", "ofdm_data_num=96", "cp_size=16", "sample_rate=1.92e6")
    return [word for key in keys for word in ("--set", key)]
