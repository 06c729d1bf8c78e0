"""The two papers' simulation studies: python -m benchmarks.entrainment_simulations [NAME [COUNT]]

True values are drawn from the priors, as in the papers. NAME is competing_risks,
facility_counts, or posterior, which draws from the full competing-risks model of the same studies.
"""

import itertools
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

import maunderderiso as md
from maunderderiso.compute.cores import cores

STAGES = ["PL", "J", "SA1", "SA2", "A"]
YEARS = range(20)


def scored(fit: object, truth: dict[str, float], **labels: object) -> pd.DataFrame:
    table = fit.parameters.join(pd.Series(truth, name="truth"), how="inner")
    return table.assign(converged=fit.converged, **labels).rename_axis("name").reset_index()


def summarise(rows: pd.DataFrame, by: list[str]) -> None:
    rows = rows[rows["converged"]]
    error = rows["estimate"] - rows["truth"]
    scores = rows.assign(
        coverage=rows["truth"].between(rows["lower"], rows["upper"]),
        bias=error,
        z=error / rows["se"],
    )
    table = scores.groupby(by, sort=False).agg(
        {"coverage": "mean", "bias": "median", "z": "median"}
    )
    print((table.unstack(0) if len(by) > 1 else table).round(2).to_string())


def _rows(stages: list[str], **columns: float) -> pd.DataFrame:
    return pd.DataFrame(itertools.product(YEARS, stages), columns=["year", "stage"]).assign(
        **columns
    )


def _risk_study(random: np.random.Generator) -> tuple[object, dict[str, float]]:
    """Appendix A. A population that leaves the range of float64 is drawn again."""
    effects = {"alpha_1": {"recruitment": {"PL": "r"}}}
    effects |= {f"beta_{i}": {"natural": {s: f"m{s}"}} for i, s in enumerate(STAGES[:4], 1)}
    effects |= {"gamma_1": {"entrainment": {s: f"f{s}" for s in STAGES[1:4]}}}
    names = ["r", *(f"{kind}{s}" for kind in "mf" for s in STAGES[:4])]
    while True:
        design = md.entrainment.Study(
            STAGES,
            _rows(STAGES, index=1.0, cv=np.sqrt(np.expm1(0.3**2))),
            _rows(STAGES[1:4], estimate=1.0, cv=np.sqrt(np.expm1(0.5**2))),
            _rows(STAGES[1:3], counted=0, measured=28),
            pd.DataFrame(random.normal(size=(20, 9)), columns=names).assign(year=YEARS),
            entrained=STAGES[1:4],
            effects=effects,
            bias={
                "early": {"stages": STAGES[1:3], "by_stage": True, "by_year": True},
                "late": ["SA2"],
            },
            shared={"log_entrainment": "all"},
        )
        truth = {
            "log_initial": 14.0,
            "log_recruitment": random.normal(),
            "alpha_1": random.normal(),
        }
        truth |= {name: random.normal(-1, 1.2) for name in ("log_natural", "log_entrainment")}
        truth |= {name: random.normal(0, 1.2) for name in list(effects)[1:]}
        truth |= {
            f"logit_bias_{n}": random.normal(0, np.pi / 6**0.5) for n in ("early", "early_SA1")
        }
        truth |= {"logit_bias_late": random.normal(0, np.pi / 3**0.5)}
        sigmas = ("recruitment", "natural", "entrainment", "bias_early")
        truth |= {f"sigma_{name}": random.exponential(1 / 3.68) for name in sigmas}
        try:
            return design.simulate(truth, seed=int(random.integers(2**31))), truth
        except md.StudyError:
            print("r", end="", flush=True)  # one for each that is drawn again


def informed_study(number: int) -> tuple[object, dict[str, float], dict[str, tuple]]:
    random = np.random.default_rng([2021, number])
    study, truth = _risk_study(random)
    # Equation A11's observations of the late bias enter as the normal prior that they amount to.
    q = random.normal(truth["logit_bias_late"], random.exponential(1 / 3.68), 20)
    informed = {
        "logit_bias_late": (q.mean(), q.std(ddof=1) / 20**0.5),
        "sigma_bias_early": (1, 3.68),
    }
    return study, truth, informed


def _four_models(number: int) -> pd.DataFrame:
    study, truth, informed = informed_study(number)
    merged = study._settings["effects"] | {
        "gamma_1": {"natural": {s: f"f{s}" for s in STAGES[1:4]}}
    }
    unbiased = {"lengths": None, "bias": None}
    models = {
        "OM1": study.replace(
            entrainment=None, entrained=(), effects=merged, shared=None, **unbiased
        ),
        "OM2": study.replace(lengths=None, bias={"mean": STAGES[1:3], "late": ["SA2"]}),
        "OM3": study.replace(**unbiased),
        "OM4": study,
    }
    fits = {
        name: md.entrainment.competing_risks(data, priors=informed if name == "OM4" else True)
        for name, data in models.items()
    }
    return pd.concat(scored(fit, truth, model=name, study=number) for name, fit in fits.items())


def competing_risks(count: int = 180) -> None:
    with ThreadPoolExecutor(2) as pool:
        rows = pd.concat(pool.map(_four_models, range(count)))
    print(
        "\nconverged:", rows.groupby(["model", "study"])["converged"].first().groupby("model").sum()
    )
    summarise(rows, ["model", "name"])


def _sampled(number: int) -> pd.DataFrame | None:
    """One short chain: its error in an interval's ends costs about half a point of coverage."""
    study, truth, informed = informed_study(number)
    fit, start = md.entrainment.competing_risks(study, priors=informed), time.perf_counter()
    if not fit.converged:
        return None
    posterior = md.sample(fit, 350, chains=1, warmup=150, seed=number)
    table = posterior.parameters.rename(columns={"median": "estimate", "sd": "se"})
    table = table.join(pd.Series(truth, name="truth"), how="inner").rename_axis("name")
    missed = table.index[~table["truth"].between(table["lower"], table["upper"])]
    print(
        f"study {number}: {time.perf_counter() - start:.0f} s, {posterior.divergences} diverged, "
        f"least ess {table['ess'].min():.0f}, missed {' '.join(missed) or 'none'}",
        flush=True,
    )
    return table.assign(converged=True).reset_index()


def posterior(count: int = 180) -> None:
    """Every chain counts, however it mixed."""
    with ThreadPoolExecutor(cores()) as pool:
        tables = [table for table in pool.map(_sampled, range(count)) if table is not None]
    print(f"sampled: {len(tables)} of {count}")
    summarise(pd.concat(tables), ["name"])


def facility_counts(count: int = 200) -> None:
    design = md.entrainment.facility_counts(**md.entrainment.example("facility-counts"))

    def one(number: int) -> pd.DataFrame:
        random = np.random.default_rng([2019, number])
        values = [*random.normal(0, np.pi / 3**0.5, 3), *random.normal(0, np.pi / 3, 3)]
        values += [random.exponential(1 / 3.07), random.gamma(2, 1 / 3)]
        truth = dict(zip(design.parameters.index, values, strict=True))
        entrained = np.exp(random.uniform(0, np.log(2e7), len(design.months)))
        tables = design.simulate(truth, entrained, seed=number)
        fit = md.entrainment.facility_counts(*tables, transport_error=True)
        months = fit.months.assign(truth=entrained, study=number)
        relative = months.assign(estimate=months["median"] / entrained, se=months["se"] / entrained)
        relative = relative.assign(
            lower=months["lower"] / entrained, upper=months["upper"] / entrained, truth=1.0
        )
        parts = [relative.assign(name="number / truth")]
        parts.append(relative[months["count"] == 0].assign(name="the same, no fish counted"))
        return pd.concat([scored(fit, truth, study=number), *parts])

    with ThreadPoolExecutor(2) as pool:
        rows = pd.concat(pool.map(one, range(count)))
    print("converged:", rows.groupby("study")["converged"].first().sum(), "of", count)
    summarise(rows, ["name"])


if __name__ == "__main__":
    for run in (competing_risks, posterior, facility_counts):
        if run.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            start = time.perf_counter()
            run(*map(int, sys.argv[2:]))
            print(f"{time.perf_counter() - start:.0f} s")
