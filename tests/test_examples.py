import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
PRINTS = {
    "quickstart": "rho(inlf,lwage)",
    "five_equations": "of the 35 true values",
    "from_statsmodels": "dy/dx",
    "catholic_schools": "Average effect on compliers",
}


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_example_runs_from_any_folder(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path))
    assert PRINTS[path.stem] in capsys.readouterr().out
