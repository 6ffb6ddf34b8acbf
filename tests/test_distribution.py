import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from support import PAPER, draw

import mfris_torch as mfris

ROOT = Path(__file__).parents[1]


@pytest.mark.long
def test_the_wheel_solves_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert (tmp_path / "site" / "mfris_torch" / "py.typed").exists()
    assert (
        "mfris-torch contributors"
        in next(tmp_path.glob("site/*-info/licenses/LICENSE")).read_text()
    )
    mfris.save_channels(draw(PAPER, 2), tmp_path / "c.npz")
    code = (
        "from mfris_torch.network.checkpoints import shipped_checkpoint as path;"
        "assert 'site' in path().parts, path();"
        "from mfris_torch.cli.main import main; main('solve c.npz --out s.npz --json'.split())"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    assert json.loads(output)["statuses"] == {"ok": 2}


@pytest.mark.long
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda x: x.stem)
def test_notebooks_run_and_are_stored_with_their_pictures(path, tmp_path, monkeypatch):
    def pictures():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(path, 4)
    assert not any("mfris_torch." in cell.source for cell in notebook.cells), "a private name"
    stored = pictures()
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures() == stored > 0


def test_the_imports_of_the_released_notebooks_still_work():
    from mfris_torch.experiments.figures.design import design_figure
    from mfris_torch.physics.generation import TRAINING

    assert (design_figure, TRAINING) == (mfris.design_figure, 1)
