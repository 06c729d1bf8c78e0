"""The model as the manuscript writes it, sharing no code with the package.

The random effects are the standard-normal ε, the parameters are the reported ones, and the
Laplace approximation uses a dense autodiff Hessian.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm
from jax.scipy.stats import t as student


def scaled_columns(study, covariates=None):
    """Each plain candidate's value by year, for `covariates` scaled as the study's are."""
    years, own = np.array(study.years), study.covariates.set_index("year")
    table = own if covariates is None else covariates.set_index("year")
    columns = {}
    for effect in study.candidates.itertuples():
        if effect.covariate not in own:
            continue
        mean, sd = own[effect.covariate].reindex(years).agg(["mean", "std"])
        v = table[effect.covariate].reindex(years + effect.year_offset).fillna(mean).to_numpy()
        scalings = {"normalize": (v - mean) / sd, "mean": v / mean, "none": v}
        columns[effect.name] = (
            np.log(1 - v) if effect.scaling == "mortality" else scalings[effect.scaling]
        )
    return columns


def trajectory(study, density, p, eps, columns, logistic=(), ricker_limit=()):
    """Log abundances from equations 3 to 7, 12 and 13."""
    stages, years = study.stages, len(study.years)
    effects = [e for e in study.candidates.itertuples() if e.name in p and e.name in columns]

    def total(stage, timing):
        terms = [
            p[e.name] * columns[e.name]
            for e in effects
            if (e.from_stage, e.timing) == (stage, timing)
        ]
        return sum(terms, jnp.zeros(years))

    def year(n, row):
        logs = []
        for stage, (before, after, capacity, error) in zip(stages, row, strict=True):
            logs.append(jnp.log(n))
            if stage in logistic:
                a = jax.nn.sigmoid(p[f"logit_a_{stage}"])
                g = n * jax.nn.sigmoid(p[f"logit_a_{stage}"] + before) / a
            else:
                a, g = jnp.exp(p[f"log_a_{stage}"]), n * jnp.exp(before)
            form, f = density.get(stage), a * g * jnp.exp(after)
            b = jnp.exp(p[f"log_b_{stage}"] + capacity) if form else 0.0
            if form == "ricker" or stage in ricker_limit:
                f *= jnp.exp(-b * g)
            elif form:
                gamma = -1.0 if form == "beverton-holt" else -jnp.exp(p[f"log_minus_gamma_{stage}"])
                f *= (1 - b * gamma * g) ** (1 / gamma)
            sigma = jnp.exp(p[f"log_sigma_{stage}"])
            n = f * jnp.exp(sigma * error - sigma**2 / 2)
        return n, jnp.stack(logs)

    errors = jnp.append(eps, 0.0).reshape(years, -1).T
    rows = [
        (total(s, "before"), total(s, "after"), total(s, "capacity"), e)
        for s, e in zip(stages, errors, strict=True)
    ]
    return jax.lax.scan(year, jnp.exp(p["log_initial"]), rows)[1].ravel()


class DenseLaplace:
    def __init__(self, study, density, logistic=(), ricker_limit=()):
        self.ricker_limit = ricker_limit
        self.study, self.density, self.logistic = study, density, logistic
        self.columns = scaled_columns(study)
        self.derivatives = jax.jit(
            lambda e, p: (*jax.value_and_grad(self.joint)(e, p), jax.hessian(self.joint)(e, p))
        )

    def states(self, p, eps, columns=None):
        columns = self.columns if columns is None else columns
        return trajectory(
            self.study, self.density, p, eps, columns, self.logistic, self.ricker_limit
        )

    def joint(self, eps, p):
        study, x = self.study, self.states(p, eps)
        total = norm.logpdf(eps).sum()
        for name, rows in study.indices.groupby("survey"):
            survey = study.surveys[name]
            at = (rows["year"] - study.years[0]) * len(study.stages) + rows["stage"].map(
                study.stages.index
            )
            q = (
                jnp.exp(p[f"log_q_{name}"])
                if survey.catchability == "estimate"
                else survey.catchability
            )
            tau = (
                jnp.exp(p[f"log_tau_{name}"]) if survey.extra_sd == "estimate" else survey.extra_sd
            )
            index, se, mean = (
                rows["index"].to_numpy(),
                rows["se"].fillna(0).to_numpy(),
                q * jnp.exp(x[at.to_numpy(int)]),
            )
            if survey.error == "normal":
                total += norm.logpdf(index, mean, jnp.sqrt(se**2 + tau**2)).sum()
            elif survey.error == "student":
                scale = jnp.sqrt(np.log(1 + se**2 / index**2) + tau**2)
                logs = np.log(index)
                total += (student.logpdf(logs, 4, jnp.log(mean), scale) - logs).sum()
            else:
                v = np.log(1 + se**2 / index**2) + tau**2
                total += (
                    norm.logpdf(np.log(index), jnp.log(mean) - v / 2, jnp.sqrt(v)) - np.log(index)
                ).sum()
        return -total

    def solve(self, p, eps):
        """The log-likelihood, the mode and the Hessian there, by Newton steps from `eps`."""
        with jax.enable_x64(True):
            for _ in range(50):
                value, gradient, hessian = map(np.asarray, self.derivatives(eps, p))
                step = np.linalg.solve(hessian, gradient)
                if np.abs(step).max() < 1e-10:
                    return -value - 0.5 * np.linalg.slogdet(hessian / (2 * np.pi))[1], eps, hessian
                eps = eps - step
        raise AssertionError("the oracle found no mode")


def simulate_study(stages, years, seed, *, cv=0.1, gaps=0.1, **options):
    """A study with Beverton-Holt spawning and one effect on each stage, and its true parameters."""
    rng = np.random.default_rng(seed)
    names = [f"s{s}" for s in range(stages)]
    z = rng.normal(size=(years, stages + 1))
    z = (z - z.mean(0)) / z.std(0, ddof=1)
    truth = {
        "log_initial": np.log(2000.0),
        f"log_b_{names[-1]}": np.log(2 / (2000 * 0.5 ** (stages - 1))),
    }
    for s, name in enumerate(names):
        truth[f"log_a_{name}"] = np.log(0.5 if s < stages - 1 else 3.5 * 2 ** (stages - 1))
        truth[f"log_sigma_{name}"], truth[f"c{s}_{name}"] = np.log(0.3), 0.3 * (-1) ** s
    rows, n = [], 2000.0
    for t in range(years):
        for s, name in enumerate(names):
            if t in (0, years - 1) or rng.random() > gaps:
                v = np.log(1 + cv**2)
                index = n * np.exp(rng.normal(-v / 2, np.sqrt(v)))
                rows.append((1900 + t, name, index, cv * index))
            crowding = 1 + np.exp(truth.get(f"log_b_{name}", -np.inf)) * n
            n *= (
                np.exp(
                    truth[f"log_a_{name}"]
                    + truth[f"c{s}_{name}"] * z[t, s]
                    + 0.3 * rng.normal()
                    - 0.045
                )
                / crowding
            )
    covariates = pd.DataFrame(z, columns=[f"c{s}" for s in range(stages + 1)]).assign(
        year=1900 + np.arange(years)
    )
    indices = pd.DataFrame(rows, columns=["year", "stage", "index", "se"])
    return {
        "stages": names,
        "indices": indices,
        "covariates": covariates,
        "error": "lognormal",
    } | options, truth


def simulate_counts(stages, seed, years=35):
    """Arguments for a study with no standard errors, Ricker spawning and an effect a stage."""
    rng = np.random.default_rng(seed)
    z, x, rows = rng.normal(size=(years, 4)), 8.0, []
    for t, s in np.ndindex(years, stages):
        rows.append((1980 + t, f"s{s}", f"s{s}", np.exp(x + 0.15 * rng.normal()), np.nan))
        growth = -0.7 if s < stages - 1 else 0.7 * s + 0.6 - np.exp(x + 0.7 * s) / 5000
        x += growth - 0.25 * z[t, s] + 0.25 * rng.normal()
    covariates = pd.DataFrame(z, columns=["c0", "c1", "c2", "c3"])
    return {
        "stages": [f"s{s}" for s in range(stages)],
        "indices": pd.DataFrame(rows, columns=["year", "stage", "survey", "index", "se"]),
        "covariates": covariates.assign(year=1980 + np.arange(years)),
        "error": "lognormal",
    }
