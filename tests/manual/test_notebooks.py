"""The notebooks run, and are committed with clean outputs."""

import re
from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))

pytestmark = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def warnings_in(notebook):
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    return [output.text for output in outputs if output.get("name") == "stderr"]


@pytest.mark.slow
def test_it_runs_without_a_warning(path, tmp_path, monkeypatch):
    monkeypatch.delenv("ADGD_DATA_DIR", raising=False)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    assert warnings_in(notebook) == []


def test_it_is_saved_small_and_clean_after_one_run_from_the_top(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert warnings_in(notebook) == []
    text = path.read_text(encoding="utf-8")
    assert '"image/png"' in text
    assert not re.search(r"site-packages|ipykernel_|\.venv", text)
    assert path.stat().st_size < 300 * 1024
