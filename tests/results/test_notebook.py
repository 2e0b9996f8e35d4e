"""The example notebook: its cells in this process and, among the slow tests, in a real kernel."""

import ast
import json

import matplotlib
import pytest

from tests.support import ROOT

NOTEBOOK = ROOT / "examples" / "notebook.ipynb"


def test_the_cells_run_and_results_show_themselves(monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(NOTEBOOK.parent)
    names = {}
    shown = []
    for cell in json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            *statements, last = ast.parse("".join(cell["source"])).body
            exec(compile(ast.Module(statements, []), NOTEBOOK.name, "exec"), names)
            shown.append(eval(ast.unparse(last), names))
    matplotlib.pyplot.close("all")
    limit, _, highest, runs, _, arrivals = shown
    assert "I in Abidjan" in limit._repr_html_()
    assert "Ranges are over the runs" in runs._repr_html_()
    assert highest.index[0] == arrivals.index[0] == "Abidjan"


@pytest.mark.slow
def test_a_kernel_shows_summaries_pictures_and_progress_bars():
    import nbclient
    import nbformat

    notebook = nbformat.read(NOTEBOOK, as_version=4)
    long_work = "with fs.runtime.progress.progress_bar('waiting', 2, True) as advance:\n  time.sleep(0.6); advance(1)"
    notebook.cells.append(nbformat.v4.new_code_cell(f"import time\n{long_work}"))
    nbclient.execute(notebook, cwd=NOTEBOOK.parent)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("<polyline" in output.get("data", {}).get("text/html", "") for output in outputs) == 2
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert any("waiting" in output.get("text", "") for output in outputs)
