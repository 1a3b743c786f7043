"""The examples in the manual and the notebooks run, and the reference is complete."""

import os
import re
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest
from helpers import ROOT, UNOPTIMIZED, examples, long

import jaxeq
from jaxeq.simulation.experiment.settings import SETTINGS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [page if page.name == "README.md" else long(page) for page in filter(examples, PAGES)],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jaxeq, "configure", lambda **_: None)  # conftest has done it
    exec("\n".join(examples(page)), {"__name__": __name__})


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_source_files_that_the_manual_names_exist():
    for page in PAGES:
        for name in re.findall(r"`(\w+/\w+\.py)`", page.read_text(encoding="utf-8")):
            assert (ROOT / name).exists() or (ROOT / "jaxeq" / name).exists(), (
                f"{page.name}: {name}"
            )


def test_every_public_name_and_key_is_documented():
    reference, sweeps = (
        (ROOT / "docs" / n).read_text("utf-8") for n in ("reference.md", "sweeps.md")
    )
    assert [n for n in (*jaxeq.__all__, *jaxeq.steps.__all__) if f"`{n}" not in reference] == []
    assert [key for key in SETTINGS if f"`{key}`" not in sweeps] == []


@pytest.mark.long
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run_at_reduced_size(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXEQ_QUICK", "1")
    monkeypatch.setenv("XLA_FLAGS", UNOPTIMIZED)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(path, 4)
    assert "image/png" in str(notebook.cells), "commit the notebook with its outputs"
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
