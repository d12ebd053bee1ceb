"""Each kind of messy input, in every family of models."""

import io
from functools import cache, partial
from unittest import mock

import numpy as np
import pandas as pd
import polars as pl
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

import smbayes as smb
from tests.cases import ignoring, outcomes, quick
from tests.families import FAMILIES, small

SYSTEMS = {
    "selection": ("d ~ z + p_a | {} ~ {} if d", smb.system),
    "iv": ("{} ~ {} + [w ~ z]", smb.iv),
    "panel": ("{} ~ {}", partial(smb.ols, groups="unit")),
    "t errors": ("{} ~ {}", partial(smb.ols, errors="t")),
    "choice": ("mprobit(c) ~ alt(p) | {} ~ {} if c == 'b'", partial(smb.system, cov="independent")),
}
NAMES = [*SYSTEMS, *FAMILIES]
REGRESSIONS = [name for name in NAMES if name != "merton"]  # whose one term is the debt


@cache
def _source(name):
    data = outcomes(150) if name in SYSTEMS else small(name)[0]
    data = data.assign(x=np.round(20 + 30 * data.x.rank(pct=True)), y=data.y.round(4))
    return data.astype({c: int for c in data.select_dtypes(bool)})


class Family:
    """Builds one family's model of `y` on `x`, which holds whole numbers from 20 to 50."""

    def __init__(self, name):
        self.name, self.data = name, _source(name).copy()
        picked = {"selection": "d == 1", "choice": "c == 'b'", "matching": "m == 1"}
        self.used = self.data.query(picked.get(name, "y == y")).index
        self.row = self.used[-3]

    def build(self, data=None, terms="x", outcome="y", **options):
        data = self.data if data is None else data
        if self.name in SYSTEMS:
            formula, constructor = SYSTEMS[self.name]
            return constructor(formula.format(outcome, terms), data, **options)
        build = small(self.name)[1]
        formula = "m ~ w | " * (self.name == "matching") + f"{outcome} ~ {terms}"
        if self.name == "dynamic_selection":
            options |= {"selection": f"s ~ z + {outcome}"}
        return build.func(formula, data, **build.keywords | options)

    def fit(self, *args, **options):
        with ignoring(Warning):
            model = self.build(*args, **options)
            if self.name in ("iv", "t errors", "choice"):
                return model.fit(method="mle")
        if self.name == "matching":  # long trajectories, and tuning, magnify the data's rounding
            with mock.patch("smbayes._families.matching.sampler._STAGES", (1,)):
                return quick(model, chains=2, draws=4, burn=0)
        return quick(model, chains=2, **{"starts": 4} if self.name == "mixture" else {})

    def same(self, data, *args, rtol=1e-7, **options):
        found, expected = self.fit(data, *args, **options), self.fit()
        np.testing.assert_allclose(found.params, expected.params, rtol=rtol)

    def refuses(self, words, *args, **options):
        with pytest.raises(smb.InputError, match=words), ignoring(Warning):
            self.build(*args, **options)

    def spoilt(self, value, column="x"):
        data = self.data.astype({column: object if isinstance(value, str) else float})
        data.loc[self.row, column] = value
        return data


@pytest.fixture(params=NAMES)
def family(request):
    return Family(request.param)


@pytest.fixture(params=REGRESSIONS)
def regression(request):
    return Family(request.param)


FRAMES = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "float32": lambda d: d.astype({"x": "float32"}),
    "objects": lambda d: d.astype(object).where(d.notna(), None),
    "strings": lambda d: d.assign(x=d.x.map(" {} ".format), y=d.y.map(str, na_action="ignore")),
    "polars": pl.from_pandas,
    "dict": lambda d: {name: d[name].to_numpy() for name in d},
    "duplicate index": lambda d: d.set_axis(np.arange(len(d))[::-1] // 3),
    "multi-level index": lambda d: d.set_axis(pd.MultiIndex.from_arrays([d.x, d.x])),
    "unused mess": lambda d: d.assign(note=[["a"]] * len(d), empty=np.nan, C=1, I=2, Q=3, np=4),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_every_kind_of_frame_gives_the_same_fit_and_is_left_as_it_was(family, kind):
    data = FRAMES[kind](family.data)
    before = data.copy() if isinstance(data, pd.DataFrame) else None
    family.same(data)
    assert before is None or before.equals(data)


def test_small_integers_do_not_wrap_around(family):
    family.same(family.data.astype({"x": "int8"}), "I(x ** 2 / x)", rtol=1e-4)


@pytest.mark.parametrize("name", ["C", "I", "Q", "np", "tobit", "latent", "my x", "lambda"])
def test_columns_may_have_awkward_names(family, name):
    term = f'Q("{name}")' if name in ("my x", "lambda") else f"I(np.abs({name}))"
    family.same(family.data.rename(columns={"x": name}), term)


def test_a_regressor_may_be_called_sigma(regression):
    regression.same(regression.data.rename(columns={"x": "sigma"}), "sigma")


@pytest.mark.parametrize("column", ["x", "y"])
@pytest.mark.parametrize(
    ("value", "words"),
    [
        (".", "na_values"),
        ("n/a", "na_values"),
        ("1,5", "decimal=','"),
        ("1,234", "thousands=','"),
        ("$3", "currency"),
        (np.inf, "infinite .* 1 row"),
    ],
)
def test_a_spoilt_number_is_shown(family, column, value, words):
    family.refuses(words, family.spoilt(value, column))


@pytest.mark.parametrize(
    ("terms", "change", "words"),
    [
        ("x", lambda d: d.assign(x=pd.Categorical(d.x.where(d.x < 45, "top"))), "convert_categ"),
        ("x", lambda d: d.assign(x=pd.to_datetime(d.x, unit="D")), "dates"),
        ("x", lambda d: d.rename(columns={"x": "\ufeffX "}), "Did you mean"),
        ("my x", lambda d: d.rename(columns={"x": "my x"}), r'Q\("'),
        ("x^2", None, r"I\(x \*\* 2\)"),
        ("x**2", None, r"I\(x \*\* 2\)"),
        ("x + (1 | unit)", None, "groups="),
        (".", None, "name|list|write"),
        ("np.log(x - 30)", None, r"np.log\(x - 30\)' is infinite .* rows"),
        ("x", lambda d: d.assign(x=np.nan), "missing"),
        ("x", lambda d: d[:0], "no rows"),
    ],
)
def test_a_faulty_column_or_term_names_its_cause(family, terms, change, words):
    family.refuses(words, change and change(family.data), terms)


@pytest.mark.parametrize(
    ("terms", "words"),
    [("x + I(2 * x)", "collinear with 'x'"), ("C(id):C(x):C(other)", "above the limit")],
)
def test_a_faulty_design_names_its_cause(regression, terms, words):
    every = np.arange(len(regression.data))
    regression.refuses(words, regression.data.assign(id=every, other=every % 17), terms)


def test_a_row_that_lacks_a_regressor_is_counted_or_raises(family):
    data = family.spoilt(np.nan)
    family.refuses("missing", data, missing="raise")
    res, whole = family.fit(data), family.fit()
    if family.name == "matching":  # a pair cannot leave its market
        assert "1 pair outside its sample" in str(res.summary())
    else:
        assert 0 < whole.nobs - res.nobs <= 1 + 2 * (family.name == "dynamic_selection")
        assert "Dropped" in str(res.summary()).title()


@pytest.mark.parametrize("term", ["standardize(x)", "bs(x, df=3)", "I(x > 33)"])
def test_transforms_are_learnt_from_the_settled_sample(regression, term):
    data = regression.spoilt(np.nan)
    other = data.drop(regression.row)
    if regression.name in ("matching", "dynamic_selection"):  # their other rows depend on this one
        other = data.assign(y=data.y.mask(data.index == regression.row))
    found, expected = (regression.fit(frame, term).params for frame in (data, other))
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", ["selection", "choice", "dynamic_selection", "matching"])
@pytest.mark.parametrize("value", [np.nan, 0, -np.inf])
def test_what_unselected_rows_hold_is_ignored(name, value):
    family = Family(name)
    data, columns = family.data.copy(), ["y"] if name == "dynamic_selection" else ["y", "x"]
    data.loc[data.index.difference(family.used), columns] = value
    family.same(data)


def test_a_level_with_no_rows_is_dropped(regression):
    kinds = np.where(regression.data.x > 35, "b", "a")
    found, expected = (
        regression.fit(regression.data.assign(g=g), "g").params
        for g in (pd.Categorical(kinds, ["a", "none", "b"]), kinds)
    )
    pd.testing.assert_series_equal(found, expected)


def test_a_heap_at_the_minimum_gets_a_warning(family):
    data = family.data.assign(y=family.data.y.clip(family.data.y.quantile(0.4)))
    with pytest.warns(SpecificationWarning) as caught:
        family.build(data)
    assert any("heaped" in str(warning.message) for warning in caught)


EVENTS = {"selection": ("d", "z"), "dynamic_selection": ("s", "z"), "matching": ("m", "w")}


@pytest.mark.parametrize("name", EVENTS)
def test_an_event_may_be_boolean_or_labelled_but_not_coded_otherwise(name):
    family, event = Family(name), EVENTS[name][0]
    values = family.data[event]
    family.same(family.data.assign(**{event: values == 1}))
    if name != "selection":  # whose condition would need the label, and whose kind is not fixed
        labelled = pd.Categorical.from_codes(values, ["no", "yes"], ordered=True)
        family.same(family.data.assign(**{event: labelled}))
        family.refuses(r"holds 1 and 2.*probit\(", family.data.assign(**{event: values + 1}))


@pytest.mark.parametrize("name", EVENTS)
def test_separation_names_its_column(name):
    family, (event, term) = Family(name), EVENTS[name]
    data = family.data.assign(**{term: family.data[event] * (family.data.index % 2)})
    assert f"separation: '{term}' predicts" in " ".join(str(family.fit(data).summary()).split())


@pytest.mark.parametrize("name", [*SYSTEMS, "mixture"])
def test_new_rows_get_one_prediction_each_and_an_unseen_level_is_named(name):
    family = Family(name)
    data = family.data.assign(g=np.where(family.data.index % 2, "a", "b"))
    res = family.fit(data, "x + g")
    res = res["y"] if name in SYSTEMS else res
    new = data[:3].drop(columns="y").assign(x=[30, np.nan, 30], g="a")
    found = res.predict(new)
    assert found.isna().tolist() == [False, True, False]
    assert found.equals(res.predict(new.assign(g=pd.Categorical(new.g, ["b", "a"]))))
    with pytest.raises(smb.InputError, match="'c'"):
        res.predict(new.assign(g="c"))


@pytest.mark.parametrize("name", ["selection", "panel", "mixture"])
def test_fits_of_other_rows_or_outcomes_are_not_compared(name):
    family = Family(name)
    for other in (family.fit(family.data[5:]), family.fit(outcome="np.exp(y / 9)")):
        with pytest.raises(smb.InputError, match="common sample"):
            family.fit().compare(other)


def test_a_constant_outcome_is_refused(family):
    family.refuses("constant|all .* rows|never", family.data.assign(y=0 * family.data.y + 7))


def test_changing_units_only_rescales(family):
    """The same seed gives the same draws in the new units, but for rounding."""
    data = family.data.assign(y=1e9 * family.data.y, x=1e9 * family.data.x)
    found, expected = family.fit(data).params, family.fit().params
    powers = np.log10(found / expected) / 9
    np.testing.assert_allclose(powers, powers.round(), atol=1e-4)


def test_odd_labels_stay_text(regression):
    labels = np.where(regression.data.x > 35, "=a&b_<script>%", "0k")
    summary = regression.fit(regression.data.assign(g=labels), "g").summary()
    assert "<script>" not in summary.as_html()
    assert r"a\&b\_" in summary.as_latex()
    assert not any(cell.strip('" ').startswith("=") for cell in summary.as_csv().split(","))


def test_draws_that_cannot_fit_in_memory_are_refused(family):
    with pytest.raises(smb.InputError, match="above the limit of 8 GiB"), ignoring(Warning):
        family.build().fit(draws=10**10)


def _csv(data, title="", blank=False, read=None, **options):
    lines = data.to_csv(index=False, **options).splitlines()
    lines[5:5] = [options.get("sep", ",") * (data.shape[1] - 1)] * blank
    return pd.read_csv(io.StringIO(title + "\r\n".join(lines)), **read or {})


def _excel(data, blank=False, **options):
    rows = data.reindex(np.insert(data.index, 5, -1)) if blank else data
    rows.to_excel(file := io.BytesIO(), index=False, **options)
    return pd.read_excel(file)


def _stata(data):
    data.astype({"x": "int8"}).to_stata(file := io.BytesIO(), write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()))


GERMAN = {"sep": ";", "decimal": ","}
FILES = {
    "semicolons, read so": (partial(_csv, read=GERMAN, **GERMAN), None),
    "an empty row": (partial(_csv, blank=True), None),
    "an empty row in Excel": (partial(_excel, blank=True), None),
    "empty columns in Excel": (partial(_excel, startcol=2), None),
    "Stata": (_stata, None),
    "semicolons": (partial(_csv, sep=";"), "sep=';'"),
    "tabs": (partial(_csv, sep="\t"), r"sep='\\t'"),
    "decimal commas": (partial(_csv, read={"sep": ";"}, **GERMAN), "decimal=','"),
    "no header": (partial(_csv, header=False), "header"),
    "a title": (lambda d: _csv(d, "Table 1" + "," * (d.shape[1] - 1) + "\n"), "header row"),
    "a short title": (partial(_csv, title="Table 1\n"), "header row"),
    "rows above the header in Excel": (partial(_excel, startrow=2), "header row"),
}


@pytest.mark.parametrize("kind", FILES)
def test_files_as_people_save_them_give_the_clean_fit_or_name_the_cause(family, kind):
    read, words = FILES[kind]
    if words:
        family.refuses(words, read(family.data))
    else:
        family.same(read(family.data), rtol=1e-5)
