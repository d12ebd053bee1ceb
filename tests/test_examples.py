import runpy

import pytest

from tests.cases import ROOT, slow

EXAMPLES = ROOT / "examples"
PRINTS = {
    "quickstart": "rho(inlf,lwage)",
    "five_equations": "of the 35 true values",
    "bank_lending": "Specifications",
    "from_statsmodels": "dy/dx",
    "catholic_schools": "Average effect on compliers",
    "household_survey": "Population size",
    "oxygen_demand": "Marginal likelihood: 12.",
    "union_wages": "mean(union)",
    "ranking_models": "Log Bayes factor",
    "wage_classes": "caic",
    "convergence_clubs": "of the memberships are right",
    "house_prices": "corrected",
    "default_risk": "priced",
    "investor_matching": "On the matches alone",
}
LONG = ["bank_lending", "wage_classes", "investor_matching", "catholic_schools", "union_wages"]


def test_every_example_is_run():
    others = ["mixture_garch", "small_samples"]  # they take arguments, and are run elsewhere
    assert {path.stem for path in EXAMPLES.glob("*.py")} == {*PRINTS, *others}


@pytest.mark.slow
def test_no_posterior_fails_in_small_samples_that_are_separated(monkeypatch):
    monkeypatch.setattr("sys.argv", ["small_samples.py", "6"])
    table = runpy.run_path(str(EXAMPLES / "small_samples.py"), run_name="__main__")["table"]
    assert table.separated[50, "posterior"] > 0
    assert table.failed[50, "mle"] > 0
    assert not table.failed[:, "posterior"].any()


@pytest.mark.filterwarnings("ignore:Firm 'Crane' is left out")  # as default_risk means to show
@pytest.mark.parametrize("name", [*(name for name in PRINTS if name not in LONG), *slow(*LONG)])
def test_example_runs_from_any_folder(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert PRINTS[name] in capsys.readouterr().out
