"""Pairs of effects, which a search fits from their single fits and with no Hessian."""

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from tests.conftest import JRABH


def in_full(study, density, table):
    return md.fit_many(study, [md.Model(density, names.split()) for names in table["effects"]])


def test_a_steps_pairs_have_the_likelihoods_and_verdicts_of_whole_fits(smelt, selection):
    step = selection.models.query("scenario == 'JRABH' and step == 4")
    whole = in_full(smelt, JRABH, step)
    assert whole["converged"].tolist() == step["converged"].tolist()
    np.testing.assert_allclose(step["loglik"], whole["loglik"], atol=1e-4, rtol=0)


@pytest.mark.slow
def test_a_pair_that_no_data_can_separate_is_not_ranked(smelt):
    """One index of juveniles only sets their scale, so an effect acts alike on either side."""
    candidates = pd.DataFrame(
        {
            "name": ["before", "after", "other"],
            "covariate": ["EPJA", "EPJA", "TpAJ"],
            "from_stage": ["larvae", "juveniles", "juveniles"],
        }
    )
    study = md.Study(
        smelt.stages,
        smelt.indices.query("stage != 'juveniles' or year == 1990"),
        smelt.covariates,
        candidates,
        error="lognormal",
        fixed={"sigma_larvae": 0},
    )
    step = md.select(study, scenarios={"none": {}}, max_steps=1).models.query("step == 1")
    assert step["effects"][~step["converged"]].tolist() == ["before after"]
    assert "flat along" in step["reason"][~step["converged"]].iloc[0]


def test_a_fit_whose_b_has_no_finite_estimate_says_so(smelt):
    effects = ["SpDys_AB", "Pred1_AA", "TpJS_JA", "EPJA_JA"]
    (reason,) = md.fit_many(smelt, [md.Model(JRABH, effects)])["reason"]
    assert "no finite estimate" in reason
    held = md.fit_many(smelt, [md.Model(JRABH, effects, {"log_b_adults": b}) for b in (0, 5, 10)])
    assert held["converged"].all()
    assert (np.diff(held["loglik"]) > 0.01).all()
