"""How often `evidence` establishes a false effect, and how often it finds a real one.

python -m benchmarks.evidence chain|salmon [STUDIES [REPLICATES]]

Covariates are smooth: each is an AR(1) series with a correlation of 0.7. The test is given a fit
with the true density form and no memory, as a search that found no memory would give it.
"""

import sys
import time

import numpy as np
import pandas as pd

import maunderderiso as md

_REAL = 0.4


def smooth(random: np.random.Generator, years: np.ndarray, count: int) -> pd.DataFrame:
    values = random.normal(size=(len(years), count))
    for t in range(1, len(years)):
        values[t] = 0.7 * values[t - 1] + np.sqrt(1 - 0.7**2) * values[t]
    return pd.DataFrame(values).add_prefix("x").assign(year=years)


def chain(seed: int, rho: float, effect: float) -> tuple[md.Study, md.Model]:
    """Two stages, 40 years, six candidates for each stage, σ = 0.5, and a survey CV of 0.2."""
    years, stages = np.arange(1980, 2020), ["juveniles", "adults"]
    indices = pd.DataFrame(
        [(y, s, 100.0, 0.2) for y in years for s in stages],
        columns=["year", "stage", "index", "cv"],
    )
    candidates = pd.DataFrame(
        {
            "name": [f"e{k}" for k in range(12)],
            "covariate": [f"x{k}" for k in range(12)],
            "from_stage": stages * 6,
        }
    )
    design = md.Study(
        stages,
        indices,
        smooth(np.random.default_rng(seed), years, 12),
        candidates,
        error="lognormal",
    )
    truth = {"initial": 3000, "a_juveniles": 0.3, "a_adults": 15, "b_adults": 0.003, "e0": effect}
    truth |= {
        f"{name}_{s}": value for s in stages for name, value in (("sigma", 0.5), ("rho", rho))
    }
    density = {"adults": "beverton-holt"}
    return md.simulate(
        design, md.Model(density, autocorrelated=stages), truth, seed=seed
    ), md.Model(density)


def salmon(seed: int, rho: float, effect: float) -> tuple[md.Study, md.Model]:
    """The bundled study's design, with its ten candidates."""
    design = md.load_study("simulated-salmon")
    design = design.replace(
        covariates=smooth(np.random.default_rng(seed), np.array(design.years), 10)
    )
    truth = {
        "a_spawners": 4,
        "b_spawners": 1e-4,
        "sigma_spawners": 0.5,
        "rho_spawners": rho,
        "e0": effect,
    }
    truth |= {"initial_recruits": 14_000, "share_run_catch": 0.4, "spread_run": 0.4}
    truth |= {"share_recruits_age3": 0.2, "share_recruits_age4": 0.5, "spread_recruits": 0.3}
    density = {"spawners": "ricker"}
    return md.simulate(
        design, md.Model(density, autocorrelated=["spawners"]), truth, seed=seed
    ), md.Model(density)


def share(outcomes: list[bool]) -> str:
    mean = np.mean(outcomes)
    return f"{mean:.1%} ± {np.sqrt(mean * (1 - mean) / len(outcomes)):.1%}"


def main(design: str, studies: int = 400, replicates: int | None = None) -> None:
    for number, (effect, rho) in enumerate((e, r) for e in (0.0, _REAL) for r in (0.0, 0.6)):
        false, found, seconds, refused = [], [], [], 0
        for seed in range(number * studies, (number + 1) * studies):
            fit = md.fit(*{"chain": chain, "salmon": salmon}[design](seed, rho, effect))
            start = time.perf_counter()
            try:
                table = md.evidence(fit, replicates=replicates, seed=seed).table
            except md.StudyError:
                refused += 1
                continue
            seconds.append(time.perf_counter() - start)
            established = table["p_adjusted"] < 0.05
            false.append(established.iloc[int(effect > 0) :].any())
            found.append(established["e0"])
        print(
            f"{design}, memory {rho}, effect {effect}: false in {share(false)}"
            + f", real found in {share(found)}" * bool(effect)
            + f"; {refused} refused; median {np.median(seconds):.2f} s",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
