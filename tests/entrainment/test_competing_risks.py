from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import binom, norm

import maunderderiso as md
from maunderderiso.entrainment.examples import RISK_TRUTH

E = md.entrainment


def plain_model(given, p, errors):
    """Equations 1 to 11 as printed, with standard-normal errors. It shares no code with ours."""
    x, entrained = given["covariates"], given["entrained"]

    def z(*columns):
        values = x[list(columns)].to_numpy()
        return (values - values.mean()) / values.std(ddof=1)

    flow, secchi = (
        np.hstack([z(*(f"{kind}_{s}" for s in part)) for part in (entrained[:2], entrained[2:])])
        for kind in ("flow", "secchi")
    )
    log_f = (
        jnp.array([p[f"log_entrainment_{s}"] for s in entrained])
        + p["sigma_entrainment"] * errors[:, 8:13]
    )
    early = p["flow_early"] * flow + p["secchi_early"] * secchi + p["flow_secchi"] * flow * secchi
    late = p["flow_late"] * flow + p["secchi_late"] * secchi
    f = jnp.insert(jnp.exp(log_f + jnp.hstack([early[:, :2], late[:, 2:]])), 2, 0.0, axis=1)
    log_m = p["log_natural"] + p["natural_weight"] * np.array(list(given["weights"].values()))
    log_m = (
        log_m
        + p["outflow"] * z("outflow") * np.eye(6)[1]
        + p["food"]
        * z("food", "food")[:, :1]
        * [
            0,
            0,
            0,
            0,
            1,
            1,
        ]
    )
    sigma = jnp.repeat(jnp.array([p["sigma_natural_early"], p["sigma_natural_late"]]), 3)
    m = jnp.exp(log_m + sigma * errors[:, 2:8])
    rho = p["log_recruitment"] + p["temperature"] * z("temperature") * [0, 1]
    rho = jnp.exp(rho + jnp.sqrt(p["sigma_recruitment"] ** 2 + 1e-6) * errors[:, :2])

    def cohort(biomass, row):
        rho, phi, length = row
        second = biomass[0] * rho[0] * phi[0] + biomass[1] * rho[1]
        n = jnp.concatenate([biomass[:1] * rho[0], second * jnp.cumprod(phi.at[0].set(1.0))])
        return 0.5 * n[5:] * 1.8e-6 * length**3.38, n

    rows = (rho, jnp.exp(-f - m), x["length"].to_numpy())
    n = jax.lax.scan(cohort, jnp.exp(p["log_initial"]) * jnp.ones(2), rows)[1]
    first = p["logit_bias_early"] + p["sigma_bias_early"] * errors[:, 13]
    logits = [first, first + p["logit_bias_early_PL2"], *[p["logit_bias_late"] + 0 * first] * 3]
    at = np.array([0, 1, 3, 4, 5])
    share = (f / (f + m))[:, at]
    lost = (n[:, :6] * (1 - rows[1]))[:, at] * share
    return n, share, lost, jax.nn.sigmoid(jnp.stack(logits, 1)), f[:, at], m


def plain_joint(given, p, errors):
    n, _, lost, omega, _, _ = plain_model(given, p, errors.reshape(-1, 14))
    total, first = norm.logpdf(errors).sum(), given["covariates"]["year"].min()
    for table, value, stages, expected in (
        (given["indices"], "index", given["stages"], n * np.array([1, 1, 0.42, 0.19, 1, 1, 1])),
        (given["entrainment"], "estimate", given["entrained"], lost * omega),
    ):
        sums = np.array([[s in text.split("+") for s in stages] for text in table["stage"]])
        mean = jnp.sum(expected[table["year"].to_numpy() - first] * sums, axis=1)
        y, v = (
            np.log(table[value].to_numpy()),
            np.log1p((table["se"] / table[value]).to_numpy() ** 2),
        )
        total += jnp.sum(norm.logpdf(y, jnp.log(mean) - v / 2, np.sqrt(v)) - y)
    lengths = given["lengths"]
    chance = omega[lengths["year"].to_numpy() - first, (lengths["stage"] == "PL2").to_numpy(int)]
    return total + binom.logpmf(*lengths[["counted", "measured"]].to_numpy(float).T, chance).sum()


@pytest.mark.slow
def test_a_dense_laplace_of_the_printed_equations_agrees_with_gaps_and_totals(given):
    rng, lost = np.random.default_rng(0), given["entrainment"]
    winter = lost["stage"].isin(["SA1", "SA2", "A1"]) & (lost["year"] < 1998)
    totals = lost[winter].groupby("year", as_index=False)[["estimate", "se"]].sum()
    given = given | {"entrainment": pd.concat([lost[~winter], totals.assign(stage="SA1+SA2+A1")])}
    given |= {
        name: given[name].query("year < 2003") for name in ("covariates", "lengths", "entrainment")
    }
    given["indices"] = given["indices"].query("year < 2003").sample(frac=0.85, random_state=rng)
    fit = E.competing_risks(E.Study(**given))
    assert fit.converged
    p, errors = fit.parameters["estimate"].to_dict(), np.zeros(8 * 14)

    @jax.jit
    def local(errors):
        def joint(e):
            return -plain_joint(given, p, e)

        n, share, *_ = plain_model(given, p, errors.reshape(-1, 14))
        return *jax.value_and_grad(joint)(errors), jax.hessian(joint)(errors), n, share

    with jax.enable_x64(True):
        for step in range(60):
            value, gradient, hessian, n, share = map(np.asarray, local(errors))
            errors = errors - np.linalg.solve(
                hessian + 50 * 0.5**step * np.eye(len(errors)), gradient
            )
    assert fit.loglik == pytest.approx(
        -value - np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2, abs=1e-6
    )
    np.testing.assert_allclose(fit.abundance["estimate"], n.ravel(), rtol=1e-6)
    np.testing.assert_allclose(fit.entrainment["share"], share.ravel(), rtol=1e-6)


def test_known_parameters_are_recovered(risks):
    table = risks.parameters.loc[list(RISK_TRUTH)]
    z = (table["estimate"] - pd.Series(RISK_TRUTH)) / table["se"]
    assert risks.converged
    assert z.abs().max() < 3.3
    assert 0.6 < z.std() < 1.5
    assert (risks.evidence["evidence"][["flow_early", "flow_late"]] > 0.99).all()


def test_the_reference_point_is_a_share_of_29_percent(risks):
    table = risks.entrainment
    assert ((table["p_over_reference"] > 0.5) == (table["share"] > 0.41 / 1.41)).all()
    assert (table["p_over_reference"] > 0.5).any()


def test_without_priors_the_likelihood_is_higher(risks):
    plain = E.competing_risks(risks.study, priors=False)
    assert plain.converged
    assert plain.loglik > risks.loglik
    assert "without priors" in repr(plain)


def test_leaving_one_out_is_a_refit_without_that_row(given):
    """On a few rows, which keeps the test quick and the compiled program the same."""
    few = {
        name: given[name].query("year in (1995, 2005, 2015)") for name in ("indices", "entrainment")
    }
    held = {name: value for name, value in RISK_TRUTH.items() if name != "log_recruitment"}
    fit = E.competing_risks(E.Study(**given | few), fixed=held)
    table = E.leave_one_out(fit).table
    assert table["converged"].all()
    assert 0.5 < table["residual"].std() < 1.6
    row = table.query("year == 2005 and stage == 'J'").iloc[0]
    without = fit.study.replace(indices=few["indices"].query("not (year == 2005 and stage == 'J')"))
    state = (
        E.competing_risks(without, fixed=held)
        .abundance.query("year == 2005 and stage == 'J'")
        .iloc[0]
    )
    v = np.log1p((row["se"] / row["observed"]) ** 2)
    error = np.log(row["observed"] / (0.42 * state["estimate"])) + v / 2
    assert row["residual"] == pytest.approx(
        error / np.sqrt(v + state["log_abundance_se"] ** 2), abs=1e-4
    )


def test_a_higher_bias_factor_means_less_entrainment(risks):
    result = E.sensitivity(risks, bias={"late": 0.5})
    assert result.table["share_SA2"].iloc[0] < -0.5
    assert abs(result.table["share_PL1"].iloc[0]) < 0.1
    assert result.fits["bias of late = 0.5"].parameters["estimate"]["logit_bias_late"] == 0


def test_the_search_keeps_strong_effects_and_refuses_wrong_signs(risks, given):
    effects = given["effects"] | {"outflow": given["effects"]["outflow"] | {"sign": "positive"}}
    forced = ["temperature", "food", "flow_early", "secchi_early", "flow_secchi", "secchi_late"]
    result = E.select(risks.study.replace(effects=effects), forced=forced)
    assert set(result.best.effects) == {*forced, "flow_late"}
    assert result.models["reason"].str.contains("wrong sign: outflow").sum() == 2
    assert result.best.aicc == pytest.approx(
        result.models.query("admissible")["aicc"].min(), abs=1e-2
    )


def test_projections_have_the_closed_form_without_noise_and_order_the_flow_limits(risks, given):
    quiet = RISK_TRUTH | {name: 0.0 for name in RISK_TRUTH if name.startswith("sigma")}
    fit = E.competing_risks(risks.study.simulate(quiet), fixed=quiet)
    table = E.project(fit, 2, resample=(2001, 2001), draws=200).table
    steady = E.competing_risks(fit.study, fixed=quiet).abundance.set_index(["year", "stage"])[
        "estimate"
    ]
    survival = (
        table["median"].to_numpy().reshape(2, 7)[:, 2:]
        / table["median"].to_numpy().reshape(2, 7)[:, 1:2]
    )
    np.testing.assert_allclose(
        survival, [steady[2001].to_numpy()[2:] / steady[2001, "PL2"]] * 2, rtol=1e-3
    )
    biomass = 0.9e-6 * given["covariates"]["length"].iloc[-1] ** 3.38 * steady[2015, "A1"]
    assert table["median"][0] == pytest.approx(biomass * np.exp(quiet["log_recruitment"]), rel=1e-2)

    chances = E.project(risks, flow_limits=[-1e6, -5000, 0]).risks
    assert chances.iloc[1].tolist() == chances.iloc[0].tolist()
    assert chances["p_growth"].is_monotonic_increasing
    assert chances["lower"].iloc[-1] > 1
    with pytest.raises(md.StudyError, match="the fit has no effect of flow_PL1"):
        E.project(E.competing_risks(risks.study, ["temperature"]), flow_limits=[0])


def test_a_failed_fit_says_so_everywhere(given):
    same = given["effects"] | {"food": given["effects"]["outflow"]}
    fit = E.competing_risks(E.Study(**given | {"effects": same}), priors=False)
    assert "flat along outflow and food" in fit.problems[0]
    assert not any(table["converged"].any() for table in fit._tables().values())
    assert fit.entrainment["p_over_reference"].isna().all()
    assert "NOT CONVERGED" in [text.get_text() for text in E.plots.shares(fit).texts]
    with pytest.raises(md.StudyError, match="needs a fit that converged"):
        E.project(fit)


@pytest.mark.slow
def test_the_public_data_give_the_authors_abundances_and_signs():
    folder = Path(__file__).parents[3] / "shared" / "data"
    if not (folder / "entrainment").exists():
        pytest.skip("the entrainment data are not distributed with the project")
    from benchmarks import entrainment_real as real

    fit = E.competing_risks(real.observed_only(real.study(folder)))
    assert fit.converged
    assert (real.log_ratios(fit, folder)["correlation"] > 0.9).all()
    assert (fit.evidence["evidence"][["temperature", "flow_late", "secchi_late"]] > 0.95).all()


def changed(table, row, column, value):
    table = table.astype({column: object})
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("name", "row", "column", "value", "words"),
    [
        ("indices", 3, "index", 0, "row 4, column 'index': lognormal error cannot take a zero"),
        ("indices", 3, "index", -999, "row 4, column 'index': -999 looks like a code"),
        ("indices", 3, "se", 0, "row 4, column 'se': it is zero"),
        ("indices", 3, "se", None, "row 4, column 'se': the cell is empty"),
        ("indices", 7, "year", 1995, "row 8, column 'year': a duplicate of row 1"),
        ("indices", 0, "stage", "SA11", "unknown stage 'SA11'. Did you mean 'SA1'"),
        ("entrainment", 1, "stage", "SA1+J", "row 2, column 'stage': unknown stage 'J'"),
        ("entrainment", 1, "estimate", "many", "'many' is not a number"),
        ("lengths", 2, "counted", 99, "row 3, column 'counted': it is more than 'measured'"),
        ("covariates", 5, "year", 1995, "row 6, column 'year': a duplicate of row 1"),
        ("covariates", 5, "length", 0, "row 6, column 'length': a length must be above zero"),
    ],
)
def test_a_bad_cell_is_named(given, name, row, column, value, words):
    with pytest.raises(md.StudyError, match=words):
        E.Study(**given | {name: changed(given[name], row, column, value)})


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"entrained": ["A2"]}, "entrained: unknown stage 'A2'"),
        ({"recruitment": [{"from": "A1", "to": "PL2"}]}, "one must go to PL1"),
        ({"effects": {"a": {"naturel": {"J": "food"}}}}, "Did you mean 'natural'"),
        ({"effects": {"a": {"natural": {"J": "fod"}}}, "flow": []}, "Did you mean 'food'"),
        ({"effects": {"a": {"product": ["b", "c"]}}}, "unknown earlier effect 'b'"),
        ({"bias": {"a": ["PL1"], "b": ["PL1"]}}, "PL1 cannot be in two groups"),
        ({"catchability": {"townet": 0}}, "above zero"),
        ({"weights": {"PL1": 1}}, "give one for PL2"),
        ({"years": [1500, 2015]}, "over the limit of 200"),
    ],
)
def test_a_bad_setting_is_named(given, change, words):
    with pytest.raises(md.StudyError, match=words):
        E.Study(**given | change)
