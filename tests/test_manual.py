"""The manual's examples and the notebooks run, each in a process and a folder of its own."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import hydrojax as hj

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if EXAMPLE.search(p.read_text("utf-8"))
]


def each_on_any_worker(paths):
    return [
        pytest.param(path, id=path.stem, marks=pytest.mark.xdist_group(path.name)) for path in paths
    ]


@pytest.mark.manual
@pytest.mark.parametrize("page", each_on_any_worker(PAGES))
def test_a_pages_examples_run_in_order(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(EXAMPLE.findall(page.read_text("utf-8"))), "utf-8")
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.manual
@pytest.mark.parametrize("path", each_on_any_worker(sorted(ROOT.glob("notebooks/*.ipynb"))))
def test_a_notebook_runs_and_draws_the_pictures_that_it_was_saved_with(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    def pictures(notebook):
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
        return sum("image/png" in output.get("data", ()) for output in outputs)

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    saved = pictures(notebook)
    assert pictures(nbclient.execute(notebook, cwd=tmp_path)) == saved > 0


def test_the_api_page_lists_every_public_name_and_no_other():
    listed = re.findall(r"^::: hydrojax\.(\S+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    public = {*hj.__all__, *(f"plot.{name}" for name in hj.plot.__all__)} - {"plot"}
    assert sorted(listed) == sorted(public)
    assert all(getattr(hj, name) for name in hj.__all__)
