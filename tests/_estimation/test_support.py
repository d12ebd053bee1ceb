"""The table of what combines with what, against the manual and against real models."""

import pytest

import smbayes as smb
from smbayes._estimation.support import Feature, supports
from tests.cases import ROOT, ignoring, outcomes

F = Feature
# How each feature of a model is written: a formula, and options.
MODELS = {
    F.PANEL: (None, {"groups": "unit"}),
    F.T_ERRORS: (None, {"errors": "t"}),
    F.MIXTURE_ERRORS: (None, {"errors": "mixture"}),
    F.IMPUTATION: (None, {"missing": "impute"}),
    F.LATENT: ("d ~ x + z | y ~ x + latent(d)", {}),
    F.BINARY_LOOP: ("d ~ z + b | b ~ x + d", {}),
    F.LINKED: ("logit(d) ~ x", {}),
    F.HET: ("y ~ x + het(z)", {}),
    F.MULTINOMIAL_LOGIT: ("mnlogit(c) ~ x", {}),
    F.DIRECT: ("y ~ x + [w ~ z]", {"direct": smb.Normal(0, 0.1)}),
    F.JEFFREYS: ("y ~ x + [w ~ z]", {"prior": "jeffreys"}),
    F.CONSTRAINTS: (None, {"constraints": "x = z"}),
    F.WEIGHTS: (None, {"sampling_weights": 1 + outcomes(60).unit % 3}),
    F.MANY_DISCRETE: ("d ~ x | b ~ x | mprobit(c) ~ alt(p)", {}),
}
OPTIONS = [F.PANEL, F.T_ERRORS, F.MIXTURE_ERRORS, F.IMPUTATION]
USES = {
    F.MLE: lambda model: model.fit(method="mle", maxiter=0),
    F.GIBBS: lambda model: model.fit(method="gibbs", **SHORT),
    F.TAILORED: lambda model: model.fit(method="tailored", **SHORT),
    F.ARMH: lambda model: model.fit(method="armh", **SHORT),
    F.ROBUST: lambda model: model.fit(cov_type="HC1", **SHORT),
    F.MARGINAL_LIKELIHOOD: lambda model: model.fit(**SHORT).marginal_likelihood(draws=100),
}
SHORT = {"seed": 1, "draws": 30, "chains": 2}


def allowed(row, column):
    return supports({row, column} | (set() if column == F.MLE else {F.SAMPLING}))


def is_possible(row, column):
    return row != column and {row, column} != {F.T_ERRORS, F.MIXTURE_ERRORS}


def table(columns):
    def name(feature):
        code = "=" in feature.value or feature.value.endswith("()")
        return f"`{feature.value}`" if code else feature.value[0].upper() + feature.value[1:]

    def cell(row, column):
        return ("yes" if allowed(row, column) else "no") if is_possible(row, column) else "-"

    rows = [["With", *map(name, columns)]]
    rows += [[name(row), *(cell(row, column) for column in columns)] for row in MODELS]
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([lines[0], "|" + "---|" * len(rows[0]), *lines[1:]])


@pytest.mark.parametrize("columns", [OPTIONS, list(USES)], ids=["options", "uses"])
def test_the_manuals_tables_are_the_codes(columns):
    manual = (ROOT / "docs/models.md").read_text()
    assert table(columns) in manual, f"docs/models.md should hold:\n{table(columns)}"


def build(*features):
    formula = next(filter(None, (MODELS[f][0] for f in features)), "y ~ x + z")
    options = {name: value for f in features for name, value in MODELS[f][1].items()}
    data = outcomes(60).assign(b=lambda d: 1 * (d.y > 0))
    data = data.assign(x=data.x[2:]) if F.IMPUTATION in features else data
    return (smb.iv if "[" in formula else smb.system)(formula, data, **options)


def case(row, column):
    long = row in (F.BINARY_LOOP, F.MANY_DISCRETE) and column in USES and allowed(row, column)
    marks = pytest.mark.slow if long else ()
    return pytest.param(row, column, marks=marks, id=f"{row.name}-{column.name}")


@pytest.mark.parametrize(("row", "column"), [case(r, c) for r in MODELS for c in [*OPTIONS, *USES]])
def test_a_real_model_is_refused_exactly_where_the_table_says(row, column):
    def attempt():
        with ignoring(Warning):
            return USES[column](build(row)) if column in USES else build(row, column)

    if not is_possible(row, column):
        with ignoring(Warning):
            assert row in build(row)._system.features
    elif allowed(row, column):
        assert attempt() is not None
    else:
        with pytest.raises(smb.InputError, match=r"[Ll]eave|Remove one|[Uu]se "):
            attempt()
