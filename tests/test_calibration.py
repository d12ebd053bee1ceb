import pytest

from tests.calibration import systems
from tests.calibration.ranks import worst_departure
from tests.calibration.systems import every_kind, regimes, treatment

# Up to 32 standard normal statistics: one passes this by chance in 1 run of 500.
LIMIT = 4.0


@pytest.mark.parametrize("repeats", [120, pytest.param(2000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("design", [every_kind, regimes, treatment])
@pytest.mark.parametrize("method", ["gibbs", "tailored"])
def test_true_values_rank_uniformly_among_the_draws(method, design, repeats):
    if method == "tailored":
        repeats //= 4 if design is every_kind else 2  # each fit has a pilot of its own
    assert worst_departure(design, repeats, method) < LIMIT


@pytest.mark.parametrize("repeats", [30, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("design", ["latent", "linear_loop", "binary_loop", "direct"])
def test_endogenous_models_are_calibrated(design, repeats):
    assert worst_departure(getattr(systems, design), repeats, "auto") < LIMIT


@pytest.mark.parametrize("repeats", [25, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "plan",
    ["panel", "panel gibbs", "heavy_tails", "two_normals", "imputed", "choice", "choice gibbs"],
)
def test_each_option_is_calibrated(plan, repeats):
    design, _, method = plan.partition(" ")
    assert worst_departure(getattr(systems, design), repeats, method or "tailored") < LIMIT


def test_calibration_notices_wrong_degrees_of_freedom():
    assert worst_departure(regimes, 300, "gibbs", fitted_df=9) > LIMIT
