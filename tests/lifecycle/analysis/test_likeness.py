"""Scale, position and device change no answer, and only like is averaged with like."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import maunderderiso as md
from maunderderiso.compute.runtime import Device
from tests.lifecycle.analysis.test_exact import QUICK
from tests.oracle import simulate_counts


@pytest.fixture(scope="module")
def counts():
    return md.Study(**simulate_counts(1, 0))


@pytest.mark.parametrize("written", ["as a square", "as two columns"])
def test_a_quadratic_in_the_calendar_year_is_its_centred_twin(counts, written):
    def quadratic(origin):
        t = np.array(counts.years) - origin
        covariates = counts.covariates.assign(t=t, t2=t**2)
        names = ["t", "t^2" if written == "as a square" else "t2", "c0", "c1"]
        candidates = pd.DataFrame({"name": list("tsab"), "covariate": names, "scaling": "none"})
        study = counts.replace(covariates=covariates, candidates=candidates)
        return md.fit(study, md.Model({"s0": "ricker"}, ["t", "s", "a"]))

    raw, centred = quadratic(-8000), quadratic(1997)
    assert (raw.converged, centred.converged) == (True, True)
    assert raw.loglik == pytest.approx(centred.loglik, abs=1e-6)
    pd.testing.assert_frame_equal(
        *(f.parameters.loc[["s", "a"], ["estimate", "se"]] for f in (raw, centred)), rtol=1e-3
    )
    pd.testing.assert_frame_equal(raw.abundance, centred.abundance, rtol=1e-3, atol=1e-5)
    assert md.fit_many(raw.study, raw.model)["loglik"][0] == pytest.approx(raw.loglik, abs=1e-4)


def test_a_profile_goes_as_far_as_a_wide_prior_takes_it(counts):
    study, name = counts.replace(surveys={"s0": {"extra_sd": 0.8}}), "log_sigma_s0"
    fit = md.fit(study, md.Model(priors={name: (-2, 20)}))

    def drop(value):
        held = md.fit(study, md.Model(fixed={name: value})).loglik
        estimate = fit.parameters["estimate"][name]
        return fit.loglik - held + ((value + 2) ** 2 - (estimate + 2) ** 2) / 800

    lower = md.profile(fit, name).lower
    assert lower < -30
    assert lower == pytest.approx(brentq(lambda v: drop(v) - 1.92073, -100, -10), abs=0.02)


def test_peels_count_surveyed_years(counts):
    gappy = counts.indices.query("year not in [2011, 2013]")
    fits = [md.fit(md.Study(["s0"], gappy, years=[1980, end])) for end in (2014, 2017)]
    short, long = (md.diagnose(fit, **QUICK | {"peels": 2}) for fit in fits)
    assert long.retrospective.groupby("peel")["year"].max().tolist() == [2014, 2012, 2010]
    assert long.mohns_rho["s0"] == pytest.approx(short.mohns_rho["s0"], abs=1e-5)
    assert abs(short.mohns_rho["s0"]) > 1e-3


def with_candidates(study, names, **columns):
    table = study.candidates.query("name in @names").assign(**columns)
    return md.fit(study.replace(candidates=table), md.Model(effects=names[-1:]))


def test_fits_are_averaged_in_the_study_that_has_all_their_effects(counts):
    narrow, wide = (with_candidates(counts, n) for n in (["c0_s0"], ["c0_s0", "c1_s0"]))
    twin = md.fit(wide.study, narrow.model)
    pd.testing.assert_frame_equal(
        md.average([narrow, wide, twin]).coefficients, md.average([twin, wide]).coefficients
    )


def test_unlike_fits_are_not_averaged(counts):
    fit = with_candidates(counts, ["c0_s0"])
    for other, message in (
        (with_candidates(counts, ["c1_s0"]), "do not all define c0_s0"),
        (with_candidates(counts, ["c0_s0"], scaling="none"), "do not all define c0_s0"),
        (md.fit(counts.replace(surveys={"s0": {"catchability": 0.1}})), "catchabilities for s0"),
    ):
        with pytest.raises(md.StudyError, match=message):
            md.average([fit, other])


def test_refits_stay_on_the_device_that_was_chosen(counts, monkeypatch):
    result, platforms, in_use = md.select(counts, device="cpu"), set(), Device.in_use
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(Device, "in_use", lambda self: platforms.add(self.platform) or in_use(self))
    assert result.best.variance_explained["sigma_without"].notna().all()
    md.profile(result.best, result.best.effects[0])
    md.diagnose(result.best, leave_one_out=False, peels=1, jitters=1, replicates=1)
    md.average(result).fits[0].variance_explained  # noqa: B018
    md.bootstrap(result, 1)
    assert platforms == {"cpu"}
