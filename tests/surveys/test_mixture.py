import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import maunderderiso as md

S = md.surveys


def plain_sum(fit, table, abundance, detection, *, binary=False, offset=None):
    p, n, total = fit.parameters["estimate"], np.arange(500), 0.0

    def linear(process, rows, names):
        return (
            p[f"{process}: Intercept"]
            + rows[names].to_numpy() @ p[[f"{process}: {c}" for c in names]]
        )

    for _, visits in table.dropna(subset="y").groupby("site"):
        mean = np.exp(linear("abundance", visits, abundance)[0]) * (
            visits[offset].iloc[0] if offset else 1
        )
        size = p.get("sigma_abundance", 0) ** -2.0 if p.get("sigma_abundance") else None
        prior = (
            stats.nbinom.pmf(n, size, size / (size + mean)) if size else stats.poisson.pmf(n, mean)
        )
        empty = expit(p.get("zero_inflation: Intercept", -np.inf))
        chance, y = expit(linear("detection", visits, detection))[:, None], visits[["y"]].to_numpy()
        seen = (
            stats.bernoulli.pmf(y > 0, 1 - (1 - chance) ** n)
            if binary
            else stats.binom.pmf(y, n, chance)
        )
        total += np.log(((1 - empty) * prior + empty * (n == 0)) @ seen.prod(axis=0))
    return total


@pytest.mark.parametrize("mixture", ["poisson", "negative-binomial", "zero-inflated"])
def test_the_mallards_equal_a_plain_summation(unmarked, mixture):
    wide = pd.read_csv(unmarked / "mallard.csv").rename_axis("site").reset_index()
    table = pd.wide_to_long(wide, ["y", "ivel", "date"], "site", "visit", sep=".").reset_index()
    fit = S.n_mixture(table, "length + elev + forest", "ivel + date", mixture)
    assert (fit.converged, fit.n) == (True, 235)
    expected = plain_sum(fit, table, ["length", "elev", "forest"], ["ivel", "date"])
    assert fit.loglik == pytest.approx(expected, abs=1e-6)


@pytest.fixture(scope="module")
def clumped():
    rng = np.random.default_rng(0)
    volume, depth = rng.uniform(0.5, 2, 400), rng.normal(size=400)
    n = rng.poisson(
        volume * np.exp(1 + 0.5 * depth) * rng.gamma(3, 1 / 3, 400) * (rng.random(400) > 0.3)
    )
    table = pd.DataFrame({"site": range(400), "volume": volume, "depth": depth, "n": n})
    table = table.loc[table.index.repeat(rng.integers(2, 7, 400))]
    table["wind"] = rng.normal(size=len(table))
    return table.assign(y=rng.binomial(table["n"], expit(-0.5 - 0.6 * table["wind"])))


@pytest.mark.parametrize(("mixture", "binary"), [("zinb", False), ("zip", True)])
def test_every_option_equals_a_plain_summation(clumped, mixture, binary):
    fit = S.n_mixture(clumped, "depth", "wind", mixture, volume="volume", binary=binary)
    assert fit.converged
    expected = plain_sum(fit, clumped, ["depth"], ["wind"], binary=binary, offset="volume")
    assert fit.loglik == pytest.approx(expected, abs=1e-6)
    totals = [fit.simulate(seed=seed)["y"].sum() for seed in range(60)]
    assert np.mean(totals) == pytest.approx(fit.fitted["expected"].sum(), abs=3 * stats.sem(totals))
    if not binary:
        truth = [1, 0.5, -0.5, -0.6, np.log(0.3 / 0.7), 3**-0.5]
        assert ((fit.parameters["estimate"] - truth).abs() < 2.8 * fit.parameters["se"]).all()
        true = clumped.groupby("site")["n"].first()[fit.sites["site"].astype(int)].to_numpy()
        assert ((fit.sites["lower"] <= true) & (true <= fit.sites["upper"])).mean() > 0.94


def test_the_limit_grows_until_it_does_not_matter_and_a_short_one_is_flagged():
    rng = np.random.default_rng(3)
    n = np.repeat(rng.poisson(100, 300), 12)
    table = pd.DataFrame({"site": np.repeat(range(300), 12), "y": rng.binomial(n, 0.08)})
    fit, short = S.n_mixture(table), S.n_mixture(table, limit=127)
    assert (fit.converged, fit.problems, fit.limit) == (True, [], 511)
    assert fit.loglik == pytest.approx(plain_sum(fit, table, [], []), abs=1e-6)
    assert "depend on the summation limit of 127" in short.problems[0]


def test_counts_that_say_nothing_of_detection_are_not_a_fit():
    """Visits to a site are negatively correlated, so abundance runs to infinity."""
    fit = S.n_mixture(pd.DataFrame({"site": np.repeat(range(20), 2), "y": [1, 4, 4, 1] * 10}))
    assert not fit.converged
    assert "depend on the summation limit" in fit.problems[0]


def test_indices_do_not_follow_coverage_and_a_season_with_no_catch_is_a_gap():
    table = S.example("n-mixture").query("season < 2005").rename(columns={"season": "Season"})
    table = table.query("Season != 2002 or depth > 6").eval("y = y * (Season != 2003)")
    fit = S.n_mixture(table, "C(Season) + depth", "secchi", volume="volume")
    indices = fit.indices("adults").set_index("year")
    ratio = np.exp(fit.parameters["estimate"]["abundance: C(Season)[2002]"])
    assert indices["index"][2002] / indices["index"][2001] == pytest.approx(ratio)
    assert indices["se"].isna().tolist() == fit.seasons["se"].isna().tolist() == [0, 0, 1, 0]
    assert type(fit)._from_record(fit._record()).loglik == fit.loglik


def test_indices_go_into_a_life_cycle(mixture):
    indices = mixture.indices("adults", "trawl")
    assert md.Study(["adults"], indices).indices["index"].tolist() == indices["index"].tolist()
    assert (indices["se"] < indices["total_se"]).all()
    np.testing.assert_allclose(indices["total_se"], mixture.seasons["se"])
    by_season = np.exp(mixture.parameters["estimate"].filter(like="C(season)"))
    np.testing.assert_allclose(indices["index"][1:] / indices["index"][0], by_season)
    with pytest.raises(md.StudyError, match=r"must hold C\(season\)"):
        S.n_mixture(S.example("n-mixture"), "depth").indices("adults")
