import pytest

from tests.calibration import every_kind, regimes, treatment, worst_departure

# Up to 32 standard normal statistics: one passes this by chance in 1 run of 500.
LIMIT = 4.0


@pytest.mark.parametrize("repeats", [300, pytest.param(4000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("design", [every_kind, regimes, treatment])
def test_true_values_rank_uniformly_among_the_draws(design, repeats):
    assert worst_departure(design, repeats, "gibbs") < LIMIT


def test_calibration_notices_wrong_degrees_of_freedom():
    assert worst_departure(regimes, 300, "gibbs", fitted_df=9) > LIMIT
