"""Dummies that are held as level codes give the results of ordinary columns."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning, SpecificationWarning

import smbayes as smb
from smbayes._data import factored, separation
from smbayes._data.basis import triangular_root
from smbayes._data.weights import Weights
from tests.cases import log_posterior

X = "x + C(g) + C(t)"
MODELS = {
    "probit": (f"a ~ {X} + z + offset(0.1 * x * z)", {}),
    "ordered": (f"oprobit(r) ~ {X}", {}),
    "tobit": (f"tobit(c) ~ {X} + x:C(t)", {"freq_weights": "n"}),
    "linear": (f"y ~ {X} + year + I(year ** 2)", {}),
    "selection": (f"a ~ {X} + z | y ~ {X} if a == 1", {}),
    "only dummies": ("a ~ 0 + C(g) | b ~ 0 + C(g)", {}),
    "two probits": (f"a ~ {X} + z | b ~ {X} + a", {}),
    "latent": (f"a ~ {X} + z | y ~ x + C(g) + latent(a)", {}),
    "logit": (f"logit(a) ~ {X} + z | poisson(r) ~ x + C(g)", {}),
    "t errors": (f"tobit(c) ~ {X}", {"errors": "t"}),
    "panel": (f"a ~ {X} + z | y ~ {X}", {"cov": "independent", "groups": "unit"}),
}


def rows(size=900, levels=20):
    rng = np.random.default_rng(5)
    x, z, u, v = rng.standard_normal((4, size))
    g, t = rng.integers(levels, size=size), rng.integers(10, size=size)
    index = 0.4 * x + 0.3 * np.sin(g) + 0.2 * np.cos(t)
    y = index + 0.4 * u + v
    data = {"x": x, "z": z, "g": g, "t": t, "y": y, "a": 1 * (index + z + u > 0), "b": 1 * (y > 0)}
    data |= {"c": np.maximum(y, 0), "r": np.digitize(y, [-1, 0, 1]), "n": rng.integers(1, 4, size)}
    return pd.DataFrame(data).assign(unit=np.arange(size) % 90, year=2000 + 9 * rng.random(size))


@pytest.fixture(autouse=True)
def _few_rows_will_do(monkeypatch):
    monkeypatch.setattr(factored, "LEAST_CELLS", 0)


@pytest.mark.parametrize("name", MODELS)
def test_the_posterior_and_its_derivatives_are_those_of_dense_columns(name, monkeypatch):
    (formula, options), found = MODELS[name], []
    for least in (0, np.inf):
        monkeypatch.setattr(factored, "LEAST_CELLS", least)
        target = log_posterior(smb.system(formula, rows(), **options))
        assert all((p.mapping is None) == bool(least) for p in target.likelihood.patterns)
        points = target.start + 0.05 * np.random.default_rng(0).standard_normal((37, target.size))
        points[-1] *= 8  # where some probabilities are tiny
        values = [target.log_density(points, np.full(37, -np.inf)), target.gradient(points[:2])]
        if target.likelihood.plain:
            values += [target.curvature(points[0]), target.row_scores(points[0], 1e-4)]
        found.append(values)
    for error, ours, dense in zip((1e-9, 1e-7, 1e-5, 1e-6), *found, strict=False):
        assert abs(ours - dense).max() < error * abs(dense).max()


@pytest.mark.parametrize("kind", ["probit", "logit"])
def test_estimates_and_robust_errors_match_statsmodels(kind):
    data = rows()
    ours = smb.system(f"{kind}(a) ~ {X}", data).fit(method="mle", cov_type="HC0")
    theirs = getattr(smf, kind)(f"a ~ {X}", data).fit(disp=0, cov_type="HC0")
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-7)
    assert ours.params[theirs.params.index].to_numpy() == pytest.approx(theirs.params, abs=1e-5)
    assert ours.bse[theirs.params.index].to_numpy() == pytest.approx(theirs.bse, rel=1e-4)


@pytest.mark.parametrize("blur", [0, 1e-4, 1e-8])
def test_the_root_tells_collinear_dummies_from_nearly_collinear_ones(blur):
    data = rows()
    dummies = np.eye(20)[data.g]
    merged = dummies[:, :2].sum(axis=1) * (1 + blur * data.z.to_numpy())
    matrix = np.column_stack([data.x, dummies, merged])
    assert isinstance(factored.factorise(matrix), factored.Factored)
    root = triangular_root([matrix], Weights(len(data), data.n.to_numpy()))
    expected = np.linalg.qr(matrix * np.sqrt(data.n.to_numpy())[:, None], "r")
    assert abs(root) == pytest.approx(abs(expected), abs=1e-11)


def test_a_regressor_that_the_dummies_span_is_omitted():
    with pytest.warns(SpecificationWarning, match="'size' is omitted"):
        res = smb.system(f"y ~ size + {X}", rows().eval("size = g ** 2")).fit(method="mle")
    assert res.params["x"] == pytest.approx(smf.ols(f"y ~ {X}", rows()).fit().params["x"])


@pytest.mark.parametrize("levels", [[], [0], [3, 7]])
@pytest.mark.parametrize("outcome", ["a", "oprobit(r)"])
def test_newtons_method_alone_finds_the_separated_levels(outcome, levels, monkeypatch):
    data = rows()
    data.loc[data.g.isin(levels), ["a", "r"]] = 0
    monkeypatch.setattr(separation, "_WIDE", 0)
    monkeypatch.delattr(separation, "_farkas")
    equation = smb.system(f"{outcome} ~ {X}", data)._system.data.equations[0]
    found = separation.find_separation(equation)
    if levels:
        assert np.array_equal(found.rows, data.g.isin(levels))
        assert found.undetermined == len(levels)
    else:
        assert found is None


def test_separation_by_a_regressor_is_named(monkeypatch):
    monkeypatch.setattr(separation, "_WIDE", 0)
    data = rows().eval("k = a * x ** 2 * (z > 1)")
    with pytest.warns(PerfectSeparationWarning, match="'k' predicts the outcome exactly"):
        smb.system(f"a ~ k + {X}", data).fit(method="mle")


def test_a_wide_regression_has_the_posterior_of_the_gibbs_sampler():
    model = smb.system(f"y ~ {X}", rows(300, 55))
    ours, gibbs = (model.fit(method=m, seed=1, ess=3000, n_jobs=1) for m in ("auto", "gibbs"))
    assert ours.converged
    assert "Tailored MH" in str(ours.summary())
    assert (abs(ours.params - gibbs.params) / gibbs.bse).max() < 4 * np.sqrt(2 / 3000)
    assert abs(ours.bse / gibbs.bse - 1).max() < 4 * np.sqrt(1 / 3000)
