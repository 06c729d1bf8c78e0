import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from tests.conftest import JRABH


def test_without_density_dependence_an_impact_is_a_running_sum(smelt):
    fit = md.fit(smelt, md.Model(effects=["Pred1_JA"]))
    exposure = (smelt.covariates["Pred1"] / smelt.covariates["Pred1"].mean()).cumsum()
    adults = md.impact(fit, ["Pred1_JA"]).table.query("stage == 'adults'")
    estimate, se = fit.parameters.loc["Pred1_JA", ["estimate", "se"]]
    np.testing.assert_allclose(adults["log_ratio"], -estimate * exposure, atol=1e-9)
    np.testing.assert_allclose(adults["log_ratio_se"], se * exposure, rtol=1e-5)


def test_replacements_reuse_the_studys_scaling(best, smelt):
    recorded = smelt.covariates.set_index("year")
    pairs = [
        ({"replace": {"Aent": 0}}, {"remove": ["Aent_AB"]}),
        ({"replace": {"TpJul": recorded["TpJul"].mean()}}, {"remove": "TpJul_LA"}),
        (
            {"replace": {"Aent": {"multiply": 2, "max": 0.1}}},
            {"replace": {"Aent": (2 * recorded["Aent"]).clip(upper=0.1)}},
        ),
        (
            {"replace": {"Pred1": {2000: 0}}},
            {"replace": pd.DataFrame({"year": [2000], "Pred1": [0.0]})},
        ),
    ]
    for one, other in pairs:
        pd.testing.assert_frame_equal(
            md.impact(best, **one).table, md.impact(best, **other).table, atol=1e-8
        )
    unchanged = md.impact(best, replace=recorded[["TpAJ"]]).table
    np.testing.assert_allclose(unchanged[["log_ratio", "log_ratio_se"]], 0, atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "nothing changes"),
        ({"remove": ["Aent"]}, "Did you mean 'Aent_AB'"),
        ({"remove": ["Jent_LA"]}, "does not use Jent_LA"),
        ({"replace": {"StBass": 0}}, "does not use StBass"),
        ({"replace": {"Aent": 1.0}}, "below 1"),
        ({"replace": {"Aent": [0.1, 0.2]}}, "by year"),
        ({"replace": {"Aent": pd.Series([0.1, 0.2])}}, "no year 0–1"),
        ({"replace": {"TpJul": -1e6}}, "leaves the range of numbers"),
        ({"scenario": "no_entrainmen"}, "Did you mean 'no_entrainment'"),
    ],
)
def test_a_scenario_that_cannot_be_run_is_refused(best, arguments, message):
    with pytest.raises(md.StudyError, match=message):
        md.impact(best, **arguments)


def test_comparing_fits(best, alternative, smelt):
    table = md.compare({"best": best, "alternative": alternative})
    assert table["delta_aicc"].tolist() == pytest.approx([0, 1.71], abs=0.01)
    assert table["weight"]["best"] == pytest.approx(1 / (1 + np.exp(-1.71 / 2)), abs=0.002)
    for indices in (
        smelt.indices.iloc[1:],
        smelt.indices.assign(index=smelt.indices["index"] + 0.1),
    ):
        with pytest.raises(md.StudyError, match="different data"):
            md.compare(best, md.fit(smelt.replace(indices=indices), md.Model(JRABH)))


def test_an_unconverged_fit_has_no_weight(best, unconverged):
    assert md.compare([unconverged, best])["weight"].tolist() == [0, 1]
