"""How often the 95% intervals of `required` and `optimum` hold the true value.

python -m benchmarks.answers [STUDIES]

One stage is counted for 40 years with a CV of 0.1, and σ is 0.3. Flow and heat are standard normal.
Flow helps, and heat is best at 0.5. Growth is asked of a population with no crowding, and the rest
of one with a Ricker curve.
"""

import sys

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import maunderderiso as md
from benchmarks.evidence import share

_YEARS, _RICKER, _EFFECTS = np.arange(1980, 2020), {"fish": "ricker"}, ["flow", "heat", "square"]
_TRUTH = {"initial": 200, "sigma_fish": 0.3, "flow": 0.25, "heat": 0.2, "square": -0.2}
_STEADY, _CROWDED = {"a_fish": 1.2}, {"a_fish": 2.2, "b_fish": 0.003}
_ABUNDANCE, _THRESHOLD, _RISK, _HORIZON, _DRAWS = 200, 50, 0.2, 6, 400


def fitted(seed: int, density: dict[str, str], curve: dict[str, float]) -> md.Fit:
    # The simulation draws its errors from the seed alone, and the covariates must not be those.
    flow, heat = np.random.default_rng([seed, 1]).normal(size=(2, len(_YEARS)))
    design = md.Study(
        ["fish"],
        pd.DataFrame({"year": _YEARS, "index": 100.0, "cv": 0.1}),
        pd.DataFrame({"year": _YEARS, "flow": flow, "heat": heat}),
        pd.DataFrame(
            {"name": _EFFECTS, "covariate": ["flow", "heat", "heat^2"], "scaling": "none"}
        ),
        error="lognormal",
    )
    study = md.simulate(design, md.Model(density), _TRUTH | curve, seed=seed)
    return md.fit(study, md.Model(density, _EFFECTS))


def _log_rates(study: md.Study, a: float) -> np.ndarray:
    """By year, without flow, crowding or luck."""
    heat = study.covariates["heat"].to_numpy()
    effects = _TRUTH["heat"] * heat + _TRUTH["square"] * heat**2
    return np.log(a) + effects - _TRUTH["sigma_fish"] ** 2 / 2


def _true_flows(study: md.Study) -> tuple[float, float]:
    """For the abundance and for the risk, by simulating the true model from the last count."""
    random, rates = np.random.default_rng(0), _log_rates(study, _CROWDED["a_fish"])
    steps = random.choice(rates, (_HORIZON, 20_000))
    # The last year's covariates are known, and act on the first projected year.
    steps[0] = rates[-1] + _TRUTH["flow"] * study.covariates["flow"].iloc[-1]
    steps += _TRUTH["sigma_fish"] * random.normal(size=steps.shape)

    def paths(flow: float) -> np.ndarray:
        found = [np.full(steps.shape[1], study.indices["index"].iloc[-1])]
        for year, step in enumerate(steps):
            change = step + _TRUTH["flow"] * flow * (year > 0) - _CROWDED["b_fish"] * found[-1]
            found.append(found[-1] * np.exp(change))
        return np.array(found[1:])

    def risk(flow: float) -> float:
        return float(np.mean(paths(flow).min(axis=0) < _THRESHOLD) - _RISK)

    level = brentq(lambda flow: np.median(paths(flow)[-1]) - _ABUNDANCE, -4, 3, xtol=1e-3)
    return level, brentq(risk, -4, 2, xtol=1e-3) if risk(2) < 0 else np.nan


def coverage(studies: int = 200) -> None:
    rows = []
    for seed in range(studies):
        terms = {"horizon": _HORIZON, "draws": _DRAWS, "seed": seed}
        if (fit := fitted(seed, {}, _STEADY)).converged:
            true = -_log_rates(fit.study, _STEADY["a_fish"]).mean() / _TRUTH["flow"]
            rows.append(("growth", true, md.required(fit, "flow", growth=1, **terms)))
        if (fit := fitted(seed, _RICKER, _CROWDED)).converged:
            level, safe = _true_flows(fit.study)
            rows.append(
                ("abundance", level, md.required(fit, "flow", abundance=_ABUNDANCE, **terms))
            )
            if not np.isnan(safe):
                asked = md.required(fit, "flow", risk=_RISK, threshold=_THRESHOLD, **terms)
                rows.append(("risk", safe, asked))
            rows.append(
                ("optimum", -_TRUTH["heat"] / (2 * _TRUTH["square"]), md.optimum(fit, "heat"))
            )
    table = pd.DataFrame(
        [
            (name, own.estimate - true, own.lower <= true <= own.upper, own.upper - own.lower)
            for name, true, own in rows
        ],
        columns=["question", "error", "covered", "width"],
    )
    for name, own in table.groupby("question", sort=False):
        print(
            f"{name}: {len(own)} studies, coverage {share(own['covered'].tolist())}, median error "
            f"{own['error'].median():+.3f}, median width {own['width'].median():.2f}"
        )


if __name__ == "__main__":
    coverage(*map(int, sys.argv[1:]))
