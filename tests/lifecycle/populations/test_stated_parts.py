"""Fixed values and priors for a spread, a mean, or a group's or population's own parameter."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import maunderderiso as md
from tests.lifecycle.populations.conftest import MODEL
from tests.lifecycle.populations.test_closed_form import MixedModel, slopes_in


def test_parts_are_held_and_have_priors_as_in_the_closed_form(rows, stocks, tmp_path):
    fixed = {"warm[n]": 0.1, "between_warm": 0.4, "log_a_spawners[mean]": 1.0}
    priors = {"log_between_a_spawners": (-2.0, 0.3), "warm[S]": (0.2, 0.1)}
    fit = md.fit(stocks, replace(MODEL, fixed=fixed, priors=priors))
    table, rows = fit.parameters, MixedModel.design(rows)

    def posterior(own):
        costs = (stats.norm(*prior).logpdf(own[name]) for name, prior in priors.items())
        return MixedModel(rows, own).loglik + sum(costs)

    held = table["note"] == "fixed"
    expected = {"warm[N]": 0.1, "log_between_warm": np.log(0.4), "log_a_spawners": 1.0}
    assert table["estimate"][held].to_dict() == pytest.approx(expected)
    assert (fit.converged, fit.k, table["note"]["warm[S]"]) == (True, 6, "prior: normal(0.2, 0.1)")
    assert fit.loglik + fit.log_prior == pytest.approx(posterior(table["estimate"]), abs=1e-4)
    np.testing.assert_allclose(slopes_in(posterior, table["estimate"])[~held], 0, atol=2e-3)

    own, model = fit.populations.set_index("parameter"), MixedModel(rows, table["estimate"])
    slopes, variance = model.slopes()
    np.testing.assert_allclose(own.loc["warm", "estimate"], slopes, atol=1e-5)
    np.testing.assert_allclose(own.loc["warm", "se"], variance**0.5, rtol=0.1)
    assert own.loc["log_a_spawners", "estimate"].std() > 0.1 < 2 * own["se"]["log_a_spawners"].min()
    fit.save(tmp_path / "fit.json")
    assert md.load(tmp_path / "fit.json").model == fit.model


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fixed": {"warm[Elm]": 0}}, r"unknown parameter 'warm\[Elm\]'"),
        ({"fixed": {"between_b_spawners": 1}}, "unknown parameter 'between_b_spawners'"),
        ({"fixed": {"between_warm": -1}}, "between_warm cannot be -1"),
        ({"fixed": {"between_warm": 1, "log_between_warm": 0}}, "given twice"),
        ({"fixed": {"warm[N]": 0}, "priors": {"warm[N]": (0, 1)}}, "also has a prior"),
        ({"effects": [], "priors": {"warm[N]": (0, 1)}}, "not in this model"),
    ],
)
def test_a_wrong_part_is_refused(stocks, changes, message):
    with pytest.raises(md.StudyError, match=message):
        md.fit(stocks, replace(MODEL, **changes))
