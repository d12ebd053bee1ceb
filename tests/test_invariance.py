"""Units, order, base categories and dtypes change nothing but what they should."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smbayes as smb
from tests.cases import ignoring, outcomes

FIRST = ["d ~ x + z + g", "oprobit(r) ~ x + z + g", "w ~ x + z + g"]
SECOND = ["y ~ x + I(x ** 2)", "tobit(t) ~ x * g", "y ~ x + g if z > -1", "y ~ x + {first}"]
DATA = outcomes(300).assign(g=lambda frame: np.array(list("abc"))[frame.unit % 3])
powers = st.integers(-6, 9).map(lambda power: 10.0**power)


@settings(max_examples=25)
@given(
    first=st.sampled_from(FIRST),
    second=st.sampled_from(SECOND),
    units=st.tuples(powers, powers),
    origin=st.sampled_from([0, -3, 2000]),
    levels=st.permutations("abc"),
    order=st.permutations([0, 1]),
    convert=st.sampled_from(
        [pd.DataFrame, pd.DataFrame.convert_dtypes, lambda d: d.astype(object)]
    ),
    shuffle=st.integers(0, 99),
)
def test_the_maximum_and_the_default_posterior_follow_any_recoding(
    first, second, units, origin, levels, order, convert, shuffle
):
    equations = [first, second.format(first="drw"[FIRST.index(first)])]
    other = DATA.assign(x=units[0] * (DATA.x + origin), y=units[1] * DATA.y, t=units[1] * DATA.t)
    other = convert(other).assign(g=pd.Categorical(DATA.g, levels))
    other = other.sample(frac=1, random_state=shuffle)
    with ignoring():
        models = smb.system(equations, DATA), smb.system([equations[j] for j in order], other)
        (a, b), (c, d) = ([m.fit(method=how, seed=1) for m in models] for how in ("mle", "auto"))
    label, exact = models[0].labels[1], (DATA.t > 0) | ("tobit" not in second)
    jacobian = np.log(units[1]) * (exact & ((DATA.z > -1) | ("if" not in second))).sum()
    assert b.llf + jacobian == pytest.approx(a.llf, abs=1e-5)
    found = b.predict(other, equation=label).sort_index() / units[1]
    np.testing.assert_allclose(found, a.predict(DATA, equation=label), atol=1e-4)
    # The marginal likelihood also depends on the whole prior.
    c, d = c.marginal_likelihood(), d.marginal_likelihood()
    assert abs(d.value + jacobian - c.value) < 4.5 * np.hypot(c.nse, d.nse)
