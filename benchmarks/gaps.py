"""Convergence, bias and coverage of each approximation, in salmon studies with gaps.

    python benchmarks/gaps.py [STUDIES]

Each study has 35 years of a Ricker stock that returns at four ages. A tenth of its escapements are
missing, and it has ages in a third of its years. The simulation shares no code with the package.
"""

import sys
from collections.abc import Container

import numpy as np
import pandas as pd
from scipy.special import lambertw

import maunderderiso as md

AGES, YEARS = np.arange(4, 8), np.arange(1985, 2020)
LOG_A, B, SIGMA, RHO, CV = np.log(7), 1 / 7000, 0.45, 0.3, 0.15
MODEL = md.Model({"spawners": "ricker"}, autocorrelated=["spawners"])
TRUTH = {"log a": LOG_A, "b": B, "S_MSY": (1 - lambertw(np.exp(1 - LOG_A)).real) / B}
# The particle filter is run for this many studies, as it takes some seconds for each.
FILTERED = 30


def _shares(random: np.random.Generator, means: list[float], spread: float) -> np.ndarray:
    odds = np.array(means) * np.exp(spread * random.normal(size=len(means)))
    return odds / odds.sum()


def simulated(seed: int, closed: Container[int] = ()) -> md.Study:
    """Nothing is caught in the years that are `closed`."""
    random, maturity = np.random.default_rng(seed), [1.0, 8.0, 15.0, 2.0]
    broods = [
        np.exp(9.6 + 0.4 * random.normal()) * _shares(random, maturity, 0.4) for _ in range(7)
    ]
    w, rows, ages, v = SIGMA * random.normal(), [], [], np.log1p(CV**2)
    missing = random.choice(YEARS[1:-1], 3 + seed % 2, replace=False)
    aged = random.choice(YEARS, 12, replace=False)
    for year in YEARS:
        run = np.array([broods[-age][at] for at, age in enumerate(AGES)])
        catch, spawners = run.sum() * _shares(random, [1.0, 1.0], 0.5)
        catch, spawners = (0.0, run.sum()) if year in closed else (catch, spawners)
        recruits = spawners * np.exp(LOG_A - B * spawners + w - SIGMA**2 / 2)
        broods.append(recruits * _shares(random, maturity, 0.4))
        w = RHO * w + SIGMA * np.sqrt(1 - RHO**2) * random.normal()
        seen = {"catch": catch} | ({} if year in missing else {"spawners": spawners})
        rows += [(year, s, n * random.lognormal(-v / 2, v**0.5), CV) for s, n in seen.items()]
        ages += [(year, *random.multinomial(100, run / run.sum()))] * bool(year in aged)
    return md.Study(
        indices=pd.DataFrame(rows, columns=["year", "stage", "index", "cv"]),
        compositions=pd.DataFrame(ages, columns=["year", *(f"age{age}" for age in AGES)]),
        error="lognormal",
        surveys={"catch": {"detection_limit": 10}} if closed else None,
        **md.life_cycle("salmon", AGES.tolist()),
    )


def measured(fit: md.Fit, filtered: bool) -> dict[str, float]:
    if not fit.converged:
        return {"converged": 0.0}
    table, found = fit.parameters, {"converged": 1.0}
    ends = {
        "log a": table.loc["log_a_spawners", ["estimate", "lower", "upper"]],
        "b": table.loc["log_b_spawners", ["natural", "natural_lower", "natural_upper"]],
    }
    try:
        ends["S_MSY"] = md.equilibrium(fit, "catch").loc["spawners"].iloc[:3]
    except md.StudyError:  # such a study counts as a miss
        ends["S_MSY"] = pd.Series([np.nan] * 3)
    for name, (estimate, lower, upper) in ends.items():
        error = estimate - TRUTH[name]
        found[f"{name} bias"] = error if name == "log a" else error / TRUTH[name]
        found[f"{name} covered"] = float(lower <= TRUTH[name] <= upper)
    if filtered:
        try:
            found["above the filter"] = fit.loglik - md.exact_loglik(fit)
        except md.StudyError:
            found["filter failed"] = 1.0
    return found


def main(studies: int) -> None:
    rows = []
    for seed in range(studies):
        study = simulated(seed)
        auto = md.fit(study, MODEL)
        by_laplace = auto.approximation == "laplace"
        other = md.fit(study.replace(approximation="gauss-newton"), MODEL) if by_laplace else auto
        laplace = measured(auto, seed < FILTERED) if by_laplace else {"converged": 0.0}
        gauss_newton = measured(other, seed < FILTERED)
        both = {"laplace": laplace, "gauss-newton": gauss_newton}
        both["auto"] = laplace if by_laplace else gauss_newton
        rows += [{"seed": seed, "form": form} | own for form, own in both.items()]
        if not other.converged:
            print(seed, other.problems[0], flush=True)
    table = pd.DataFrame(rows).set_index(["form", "seed"])
    by_form, middle = table.groupby("form"), table.filter(regex="bias|above").columns
    print("Medians:", by_form[middle].median().round(3).to_string(), sep="\n")
    print("Shares:", by_form.mean().drop(columns=middle).round(3).to_string(), sep="\n")
    print("Counts:", by_form.count().to_string(), sep="\n")
    print("Quartiles:", by_form["above the filter"].quantile([0.25, 0.75]).round(2), sep="\n")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
