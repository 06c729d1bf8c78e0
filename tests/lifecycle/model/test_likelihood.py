"""Fits against a dense Laplace approximation of the manuscript's own ε form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import maunderderiso as md
from tests.conftest import ALTERNATIVE, JRABH
from tests.oracle import DenseLaplace, scaled_columns, simulate_study


def surveys_case(smelt, options):
    """Fixed catchability, and extra error that is stated or estimated, on the normal scale."""
    surveys = {"STN": {"catchability": 0.01, "extra_sd": 150.0}, "FMWT": {"extra_sd": "estimate"}}
    surveys["20mm"] = {"error": "lognormal", "extra_sd": 0.2}
    return (
        smelt.replace(surveys=surveys),
        md.Model(JRABH, ["EPJA_JA"], fixed={"tau_FMWT": 20.0}),
        (),
    )


CASES = {
    "published": lambda smelt, options: (smelt, md.Model(JRABH, ALTERNATIVE), ()),
    "deriso-schnute": lambda smelt, options: (
        smelt,
        md.Model({"juveniles": "deriso-schnute"}, ["Pred1_AB"]),
        (),
    ),
    "every option": lambda smelt, options: (
        options,
        md.Model({"fry": "ricker", "parr": "beverton-holt"}, ["e0", "e4", "e7", "e9"]),
        ("fry",),
    ),
    "held a and b": lambda smelt, options: (
        options,
        md.Model(
            {"fry": "deriso-schnute", "spawners": "ricker"},
            ["e9", "e2", "e5"],
            fixed={"a_fry": 0.06, "b_fry": 2e-7, "log_a_spawners": 6.5},
        ),
        ("fry",),
    ),
    "surveys": surveys_case,
}


@pytest.fixture(scope="module", params=CASES)
def case(request, smelt, options_study):
    study, model, logistic = CASES[request.param](smelt, options_study)
    fit = md.fit(study, model)
    assert fit.converged
    at_zero = [stage for stage in study.stages if f"log_minus_gamma_{stage}" in fit.boundaries]
    oracle = DenseLaplace(study, model.density, logistic, at_zero)
    estimates = fit.parameters["estimate"].to_dict()
    return fit, oracle, estimates, fit.process_errors["epsilon"].to_numpy()


def test_the_likelihood_and_the_states_agree(case):
    fit, oracle, estimates, eps = case
    loglik, mode, _ = oracle.solve(estimates, eps)
    assert fit.loglik == pytest.approx(loglik, abs=1e-7)
    np.testing.assert_allclose(eps, mode, atol=1e-7)
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            fit.abundance["log_abundance"], oracle.states(estimates, mode), atol=1e-7
        )


def moved(case, direction, size):
    fit, oracle, estimates, eps = case
    shifts = dict(zip(fit.covariance.index, size * direction, strict=True))
    return oracle.solve(
        {name: value + shifts.get(name, 0) for name, value in estimates.items()}, eps
    )


def test_finite_differences_find_a_maximum_with_the_reported_covariance(case):
    fit, h = case[0], 2e-3
    root = np.linalg.cholesky(fit.covariance)
    mixed = np.random.default_rng(0).normal(size=(3, len(root)))
    # Along any unit direction of the whitened parameters the curvature should be 1.
    for unit in [*np.eye(len(root)), *mixed / np.linalg.norm(mixed, axis=1, keepdims=True)]:
        up, middle, down = (moved(case, root @ unit, size)[0] for size in (h, 0, -h))
        assert (up - down) / (2 * h) == pytest.approx(0, abs=1e-4)
        assert (2 * middle - up - down) / h**2 == pytest.approx(1, abs=2e-3)


def test_joint_standard_errors_of_states_errors_and_impacts(case):
    fit, oracle, estimates, eps = case
    names, study = list(fit.covariance.index), fit.study
    covariate = study.candidates.set_index("name")["covariate"][fit.effects[-1]]
    changed = study.covariates.assign(**{covariate: 0.9 * study.covariates[covariate]})
    columns = scaled_columns(study, changed)

    def derived(theta, eps):
        p = estimates | dict(zip(names, theta, strict=True))
        x, scenario = oracle.states(p, eps), oracle.states(p, eps, columns)
        return jnp.concatenate([x, eps, scenario, scenario - x])

    follows = np.array(
        [(moved(case, e, 1e-5)[1] - moved(case, e, -1e-5)[1]) / 2e-5 for e in np.eye(len(names))]
    )
    theta = np.array([estimates[name] for name in names])
    with jax.enable_x64(True):
        by_theta, by_eps = map(np.asarray, jax.jit(jax.jacfwd(derived, (0, 1)))(theta, eps))
        log_ratio = np.asarray(derived(theta, eps))[-len(eps) - 1 :]
    total = by_theta + by_eps @ follows.T
    joint = total @ fit.covariance.to_numpy() @ total.T + by_eps @ np.linalg.solve(
        oracle.solve(estimates, eps)[2], by_eps.T
    )
    impact = md.impact(fit, replace=changed[["year", covariate]]).table
    ours = [
        fit.abundance["log_abundance_se"],
        fit.process_errors["epsilon_se"],
        impact["log_scenario_se"],
        impact["log_ratio_se"],
    ]
    np.testing.assert_allclose(impact["log_ratio"], log_ratio, atol=1e-7)
    np.testing.assert_allclose(np.concatenate(ours), np.sqrt(np.diag(joint)), rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("stages", [1, 2, 5])
def test_known_parameters_are_recovered(stages):
    simulated = [simulate_study(stages, 80, seed) for seed in range(24)]
    truth = simulated[0][1]
    model = md.Model({f"s{stages - 1}": "beverton-holt"}, [f"c{s}_s{s}" for s in range(stages)])
    fits = [md.fit(md.Study(**arguments), model) for arguments, _ in simulated]
    assert all(fit.converged for fit in fits)
    z = np.array(
        [
            [(t["estimate"][n] - truth[n]) / t["se"][n] for n in truth]
            for t in (fit.parameters for fit in fits)
        ]
    )
    assert np.abs(z.mean(axis=0)).max() < 0.8
    assert 0.88 < (np.abs(z) < 1.96).mean() < 0.995
