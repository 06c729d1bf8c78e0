"""Where a covariate's zero is, and its units, change nothing but the coefficients."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import maunderderiso as md

S = md.surveys


@pytest.fixture(scope="module")
def humped():
    rng = np.random.default_rng(1)
    sites = pd.DataFrame({"site": range(300), "c": rng.integers(-8, 9, 300)})
    sites["x"] = rng.normal(size=300)
    sites["n"] = rng.poisson(np.exp(0.6 - 0.04 * sites["c"] ** 2 + 0.06 * sites["c"] * sites["x"]))
    table = sites.loc[sites.index.repeat(4)]
    return table.assign(y=rng.binomial(table["n"], expit(-0.3)), built=table["c"] + 2010)


def twins(model, table, formula):
    return [model(table, formula.replace("@", column)) for column in ("built", "c")]


@pytest.mark.parametrize("model", [S.occupancy, S.n_mixture])
def test_a_raw_year_gives_the_fit_of_a_centred_one(humped, model):
    raw, centred = twins(model, humped, "@ * x + I(@**2) + I(@**3)")
    process = next(iter(raw.formulas))
    assert (raw.converged, centred.converged) == (True, True)
    assert raw.loglik == pytest.approx(centred.loglik, abs=1e-6)
    for column in ("estimate", "se"):
        ours, theirs = (fit.predict(process, humped[:40])[column] for fit in (raw, centred))
        np.testing.assert_allclose(ours, theirs, rtol=1e-4)
        # The highest power, the interaction and detection do not depend on the zero.
        np.testing.assert_allclose(
            raw.parameters[column][-3:], centred.parameters[column][-3:], rtol=1e-4
        )
    pd.testing.assert_series_equal(raw.simulate()["y"], centred.simulate()["y"])


def test_a_raw_year_gives_the_search_of_a_centred_one(humped):
    raw, centred = map(S.select, twins(S.occupancy, humped, "@ * x + I(@**2) + I(@**3)"))
    assert raw.models["converged"].all()
    np.testing.assert_allclose(raw.models["aicc"], centred.models["aicc"], atol=1e-3)
    assert "I(built ** 2)" in raw.best.formulas["occupancy"]
    assert raw.best.aicc == pytest.approx(raw.models["aicc"].min(), abs=1e-3)
    linear = raw.models.set_index("terms")["loglik"]["occupancy: x"]
    assert linear == pytest.approx(S.occupancy(humped, "x").loglik, abs=1e-3)
