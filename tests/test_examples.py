import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
PRINTS = {
    "quickstart": "rho(inlf,lwage)",
    "five_equations": "of the 35 true values",
    "from_statsmodels": "dy/dx",
    "catholic_schools": "Average effect on compliers",
    "oxygen_demand": "Marginal likelihood: 12.",
    "ranking_models": "Log Bayes factor",
}


def test_every_example_is_run():
    # That one takes a file, and test_custom.py gives it one.
    assert {path.stem for path in EXAMPLES.glob("*.py")} == {*PRINTS, "mixture_garch"}


@pytest.mark.parametrize("name", PRINTS)
def test_example_runs_from_any_folder(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert PRINTS[name] in capsys.readouterr().out
