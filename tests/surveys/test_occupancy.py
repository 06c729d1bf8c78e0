import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import maunderderiso as md

S = md.surveys


def test_the_frogs_match_unmarked(unmarked):
    table = pd.read_csv(unmarked / "frog2001pcru.csv").rename(
        columns={"RouteNumStopNum": "site", "Pcru": "y"}
    )
    fit = S.occupancy(table, detection="scale(MinAfterSunset) + scale(Temperature)")
    estimate, se = fit.parameters["estimate"], fit.parameters["se"]
    assert [round(estimate.iloc[0], 2), *estimate[1:3].round(4)] == [1.54, 0.2098, -0.0855]
    # R stops a little short of the optimum, which lies just past a rounding boundary.
    assert estimate.iloc[3] == pytest.approx(-1.8936, abs=1e-4)
    assert se.round(3).tolist() == [0.292, 0.206, 0.160, 0.291]
    assert (round(fit.aic, 4), fit.n) == (356.7591, 130)


def crossbills(folder):
    wide, rows = pd.read_csv(folder / "crossbill.csv"), []
    for year, visit in itertools.product(range(1999, 2008), (1, 2, 3)):
        y, date = (wide[f"{kind}{year % 100:02}{visit}"] for kind in ("det", "date"))
        columns = {
            "site": wide["id"],
            "forest": wide["forest"],
            "y": y.where(date.notna()),
            "date": date,
        }
        rows.append(pd.DataFrame(columns).assign(season=year))
    return pd.concat(rows)


YEAR, DATES = "0 + C(season)", "0 + C(season) + scale(date) + I(scale(date)**2)"


@pytest.mark.parametrize(
    ("initial", "moves", "detection", "k", "aic"),
    [
        ("1", "1", "1", 4, 5193.50),
        ("1", "1", "C(season)", 12, 5111.32),
        ("1", YEAR, "1", 18, 5170.54),
        ("1", YEAR, YEAR, 26, 5127.63),
        ("forest", YEAR, YEAR, 27, 5095.38),
        ("forest", YEAR, DATES, 29, 5059.30),
        ("forest", YEAR, f"{DATES} + forest", 30, 4986.39),
    ],
)
def test_the_crossbills_match_unmarked(unmarked, initial, moves, detection, k, aic):
    fit = S.dynamic_occupancy(crossbills(unmarked), initial, moves, moves, detection)
    # unmarked's colext adds a thousandth of the coefficients' norm to its negative log-likelihood.
    theirs = fit.aic + 0.002 * np.linalg.norm(fit.parameters["estimate"])
    assert (fit.converged, fit.k) == (True, k)
    if (fit.parameters["note"] == "unbounded").any():  # their penalty keeps it finite
        assert fit.aic < aic < theirs
    else:
        assert round(theirs, 2) == aic


def test_the_likelihood_and_smoothing_are_sums_over_every_history():
    table = S.example("dynamic-occupancy").query("season in (2001, 2002, 2004) and site < 'S071'")
    table = table.sample(frac=0.85, random_state=0)
    table["y"] = table["y"].mask(np.arange(len(table)) % 9 == 0)
    fit = S.dynamic_occupancy(table, "1", "1", "depth", "secchi")
    first, gained, lost, by_depth, found, by_secchi = fit.parameters["estimate"]
    loglik, occupied = 0.0, []
    for _, visits in table.dropna().groupby("site"):
        stays = 1 - expit(lost + by_depth * visits["depth"].iloc[0])
        p, histories = expit(found + by_secchi * visits["secchi"].to_numpy()), []
        for z in itertools.product((0, 1), repeat=4):
            yes = np.array(
                [expit(first), *(stays if before else expit(gained) for before in z[:-1])]
            )
            seen = p * np.array(z)[visits["season"] - 2001]
            chance = np.where(z, yes, 1 - yes).prod() * np.where(visits["y"], seen, 1 - seen).prod()
            histories.append([chance, *(chance * np.array(z))])
        total, *there = np.sum(histories, axis=0)
        loglik += np.log(total)
        occupied.append(there / total)
    assert "no visits for season 2003" in " ".join(fit.problems)
    assert fit.loglik == pytest.approx(loglik, abs=1e-9)
    np.testing.assert_allclose(fit.sites["occupied"], np.transpose(occupied).ravel(), atol=1e-9)
    np.testing.assert_allclose(fit.seasons["smoothed"], np.mean(occupied, axis=0), atol=1e-9)


def test_simulations_return_to_the_stated_parameters(dynamic):
    truth = dynamic.parameters["estimate"].to_dict() | {"colonization: Intercept": -0.5}
    refit = S.dynamic_occupancy(dynamic.simulate(truth, seed=1), *dynamic.formulas.values())
    assert (
        (refit.parameters["estimate"] - pd.Series(truth)).abs() < 2.8 * refit.parameters["se"]
    ).all()


def test_predictions_reuse_the_fitted_scaling(single):
    rows = single.predict("detection")[:4]
    again = single.predict("detection", rows[["secchi"]])
    pd.testing.assert_frame_equal(again, rows[again.columns])
    beta, covariance = single.parameters["estimate"][2:], single.covariance.iloc[2:, 2:]
    secchi = S.example("occupancy")["secchi"]
    x = np.array([1, (100 - secchi.mean()) / secchi.std()])
    upper = expit(x @ beta + 1.959964 * np.sqrt(x @ covariance @ x))
    assert single.predict("detection", pd.DataFrame({"secchi": [100]}))["upper"][
        0
    ] == pytest.approx(upper)


def test_units_do_not_matter(single):
    table = S.example("occupancy").eval("secchi = 1e6 * secchi + 1e9")
    assert S.occupancy(table, "depth", "secchi").loglik == pytest.approx(single.loglik, abs=1e-7)


def test_a_row_of_totals_is_not_a_site():
    table = S.example("occupancy")
    table.loc[len(table)] = table.sum(numeric_only=True).to_dict() | {"site": "Grand Total"}
    with pytest.raises(md.StudyError, match="row 451, column 'site'.*summary"):
        S.occupancy(table)


def test_a_site_written_as_7_and_as_7_point_0_is_one_site(single, tmp_path):
    table = S.example("occupancy")
    number = table["site"].str[1:].astype(int).astype(str)
    table.assign(site=number.mask(table["visit"] == 1, number + ".0")).to_csv(tmp_path / "t.csv")
    fit = S.occupancy(tmp_path / "t.csv", *single.formulas.values())
    assert fit.loglik == pytest.approx(single.loglik, abs=1e-7)


def test_full_occupancy_is_a_boundary_and_one_visit_is_not_a_fit():
    table = S.example("occupancy")
    table["y"] = table["y"].mask((table["depth"] < 5) & (table["visit"] == 1), 1)
    table["bank"] = np.where(table["depth"] < 5, "shallow", "deep")
    fit = S.occupancy(table, "bank", "scale(secchi)")
    assert fit.converged
    assert fit.parameters["note"].tolist() == ["", "unbounded", "", ""]
    shallow, deep = fit.predict(
        "occupancy", pd.DataFrame({"bank": ["shallow", "deep"]})
    ).itertuples()
    assert (shallow.estimate, np.isnan(shallow.se), deep.se > 0) == (pytest.approx(1), True, True)
    with pytest.raises(md.StudyError, match="row 1, column 'bank': 'mid' was not in the fit"):
        fit.predict("occupancy", pd.DataFrame({"bank": ["mid"]}))

    once = S.occupancy(table.query("visit == 2"))
    assert "flat along occupancy: Intercept and detection: Intercept" in once.problems[0]
    assert not any(table["converged"].any() for table in once._tables().values())
