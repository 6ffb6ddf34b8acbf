"""The code in the docs runs as typed, outside the checkout."""

import importlib.util
import re
import shlex
from pathlib import Path

import pytest

from mfris_torch.cli.main import main
from mfris_torch.cli.parser import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "train/README.md"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    inline = re.findall(r"\| `(mfris [^`]+)` \|", page.read_text())
    lines = [*inline, *"".join(blocks(page, "sh")).splitlines()]
    return [shlex.split(x, comments=True)[1:] for x in lines if x.startswith("mfris ")]


@pytest.mark.long
@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "python")], ids=lambda x: x.name)
def test_the_python_blocks_of_a_page_run_in_turn(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    for block in blocks(page, "python"):
        # Blocks for a ray tracer or a cluster run only where those are installed.
        imported = re.findall(r"^(?:import|from) (\w+)", block, re.MULTILINE)
        if all(map(importlib.util.find_spec, imported)) and "SLURMCluster" not in block:
            exec(compile(block, page.name, "exec"), names)
    assert "mfris" in names or page.name == "commands.md"


@pytest.mark.long
def test_the_readmes_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert {main(x) for x in commands(PAGES[0])} == {0}


def test_every_command_in_the_docs_parses():
    parsed = {build_parser().parse_args(x).command for page in PAGES for x in commands(page)}
    assert len(parsed) == 12


def test_every_link_leads_somewhere():
    for page in [*PAGES, ROOT / "checkpoints/README.md"]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w-]", "", x.lower().replace(" ", "-")) for x in headings
                ], (page.name, anchor)
