import numpy as np
import pytest

from covariates.extrapolation import outside_data

SEEN = np.array([18.0, np.nan, 22.0, 20.0])


@pytest.mark.parametrize("values", [[16.0, 24.0], [np.nan, 20.0], [np.nan], []])
def test_values_within_half_a_width_of_the_data_get_no_caution(values):
    assert outside_data("heat", SEEN, np.array(values)) is None


@pytest.mark.parametrize(("values", "named"), [([20, 24.1], "24.1"), ([1, np.nan, 25], "1")])
def test_the_caution_names_the_farthest_value_and_the_range(values, named):
    caution = outside_data("heat", SEEN, np.array(values))
    assert f"heat reaches {named}, far outside the observed range of 18 to 22." in caution


def test_a_constant_has_no_margin_but_rounding():
    assert outside_data("gate", np.array([0.3, 0.3]), np.array([0.1 + 0.2])) is None
    assert outside_data("gate", np.array([0.3, 0.3]), np.array([0.31]))
