import nbformat
import pytest
from helpers import ROOT
from nbclient import NotebookClient


@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_the_notebook_runs_and_prints_areas(number, tmp_path, monkeypatch):
    monkeypatch.setenv("EROC_SMOKE", "1")
    (path,) = (ROOT / "notebooks").glob(f"{number}_*.ipynb")
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any(
        "AEROC" in output.get("text", "") for output in outputs if output.get("name") == "stdout"
    )
