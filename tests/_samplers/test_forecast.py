"""The message that a fit will take long."""

import re

import numpy as np
import pandas as pd
import pytest

import smbayes as smb
from smbayes import _forecast
from smbayes._estimation import duration
from smbayes._forecast import Forecast, in_words
from tests.cases import ignoring, outcomes


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def work(forecast, clock, steps, seconds_each):
    for _ in range(steps):
        clock.now += seconds_each
        forecast.advance(1)


def test_the_pace_of_two_seconds_gives_the_estimate_once(capsys):
    forecast = Forecast(["do this", "do that"], clock := Clock())
    forecast.stage(3000)
    work(forecast, clock, 20, 0.1)
    said = "smbayes: This fit will take about 5 minutes more. To shorten it, do this, or do that.\n"
    assert capsys.readouterr() == ("", said)
    work(forecast, clock, 2980, 0.1)
    assert capsys.readouterr().err == ""
    forecast.stage(6000)
    work(forecast, clock, 6000, 0.1)
    assert capsys.readouterr().err.splitlines() == [
        "smbayes: This fit needs longer than it seemed: about 10 minutes more."
    ]


def test_short_work_a_wait_for_the_compiler_and_uneven_steps_say_nothing(capsys):
    forecast = Forecast(["wait"], clock := Clock())
    forecast.stage(100)
    work(forecast, clock, 1, 30)
    work(forecast, clock, 99, 0.05)
    forecast.stage(None)
    work(forecast, clock, 10, 30)
    assert capsys.readouterr().err == ""


def test_durations_are_rounded():
    found = map(in_words, [12, 94, 96, 2000, 6000, 200_000])
    assert ", ".join(found) == "10 seconds, 90 seconds, 2 minutes, 35 minutes, 2 hours, 55 hours"


FOUR = "d ~ x | probit(p_a > 0) ~ x | probit(y > 0) ~ x | probit(t > 0) ~ z"


@pytest.mark.parametrize(
    ("formula", "options", "advice"),
    [
        ("d ~ x", {}, "pass ess=400 for a first look"),
        ("d ~ x", {"method": "gibbs", "draws": 3000}, "lower draws=.*leave out method='gibbs'"),
        (
            "d ~ x",
            {"method": "mle", "cov_type": "bootstrap", "cov_kwds": {"reps": 9}},
            "lower reps",
        ),
        (FOUR, {"method": "mle", "maxiter": 1}, "leave out method='mle'"),
    ],
)
def test_a_long_fit_says_so_unless_silenced_and_gives_the_same_numbers(
    formula, options, advice, monkeypatch, capsys
):
    monkeypatch.setattr(_forecast, "LONG", 0)
    monkeypatch.setattr(_forecast, "_WATCH", 0)
    monkeypatch.setattr(duration, "_WORTH_TIMING", np.inf if "cov_type" in options else 0)
    with ignoring(Warning):
        model = smb.system(formula, outcomes(150))
        silent = model.fit(seed=1, disp=0, **options)
        assert capsys.readouterr() == ("", "")
        told = model.fit(seed=1, **options)
    assert re.search(f"will take about .* To shorten it, .*{advice}", capsys.readouterr().err)
    pd.testing.assert_frame_equal(told.conf_int(), silent.conf_int(), check_exact=True)


def test_an_ordinary_fit_says_nothing(mroz, capsys):
    smb.probit("inlf ~ educ", mroz).fit()
    assert "This fit" not in capsys.readouterr().err
