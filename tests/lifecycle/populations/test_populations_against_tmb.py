import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from tests.conftest import DATA, shared_data

pytestmark = pytest.mark.slow
SIMULATED = DATA / "simulated_populations"


def fitted(folder, row):
    theirs = pd.read_csv(folder / "tmb_fits.csv", keep_default_na=False).iloc[row]
    pairs = {k: dict(p.split("=") for p in theirs[k].split()) for k in ("density", "pooling")}
    lists = {k: theirs[k].split() for k in ("effects", "autocorrelated", "drifting", "synchronous")}
    fit = md.fit(md.load_study(folder), md.Model(**pairs, **lists))
    assert fit.converged
    assert (fit.k, fit.n) == (theirs["k"], theirs["n"])
    assert fit.loglik == pytest.approx(theirs["loglik"], abs=1e-3)
    return fit


def test_salmon_and_the_impact_on_them():
    by = ["population", "year", "stage"]
    theirs = pd.read_csv(SIMULATED / "tmb_impact.csv").set_index(by)
    ours = md.impact(fitted(SIMULATED, 0), "e0").table.set_index(by).loc[theirs.index]
    for name in ("log_abundance", "log_ratio"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=5e-4)
        np.testing.assert_allclose(ours[f"{name}_se"], theirs[f"{name}_se"], rtol=2e-3, atol=2e-6)


@pytest.mark.parametrize("row", [3, 5], ids=["separate", "shares"])
def test_other_rules(row):
    fitted(SIMULATED, row)


def test_sockeye_on_their_boundaries():
    assert len(fitted(shared_data("sockeye_stocks"), 0).boundaries) > 2


def test_chum_that_lack_counts_of_smolts():
    fitted(shared_data("columbia_chum"), 0)
