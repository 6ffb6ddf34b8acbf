import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from mfris_torch.cli.main import main

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Run `mfris` in this process, in an empty folder: (status, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        capfd.readouterr()
        return main(line.split()), *capfd.readouterr()

    return run
