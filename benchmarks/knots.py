"""The bias and coverage of an estimated knot, and how often `evidence` finds a false one.

python -m benchmarks.knots estimates|calibrated|evidence [STUDIES]

One stage with a Ricker curve is counted for 40 years with a CV of 0.1, and σ is 0.3. The covariate
is normal, with a mean of 17 and a standard deviation of 2.
"""

import sys

import numpy as np
import pandas as pd

import maunderderiso as md
from benchmarks.evidence import share

_YEARS, _DENSITY = np.arange(1980, 2020), {"fish": "ricker"}
# The candidate, the true knot, and the true slope or jump.
_CASES = [
    ("hinge(x, estimate)", 17.0, -0.3),
    ("step(x, estimate)", 17.0, -0.6),
    ("step(year, estimate)", 2002.0, -0.6),
]


def simulated(seed: int, shapes: list[str], knot: float, size: float) -> md.Study:
    """The first of the shapes has the effect."""
    # The simulation draws its errors from the seed alone, and the covariate must not be those.
    x = np.random.default_rng([seed, 1]).normal(17, 2, len(_YEARS))
    design = md.Study(
        ["fish"],
        pd.DataFrame({"year": _YEARS, "index": 100.0, "cv": 0.1}),
        pd.DataFrame({"year": _YEARS, "x": x}),
        pd.DataFrame({"name": list("efg"[: len(shapes)]), "covariate": shapes, "scaling": "none"}),
        error="lognormal",
    )
    truth = {"initial": 200, "a_fish": 4, "b_fish": 0.005, "sigma_fish": 0.3}
    return md.simulate(design, md.Model(_DENSITY), truth | {"e": size, "knot_e": knot}, seed=seed)


def estimates(studies: int = 400, *, calibrated: bool = False) -> None:
    for shape, knot, size in _CASES:
        tables = []
        for seed in range(studies):
            fit = md.fit(simulated(seed, [shape], knot, size), md.Model(_DENSITY, ["e"]))
            if fit.converged:
                tables.append(md.intervals(fit, replicates=59) if calibrated else fit.parameters)
        print(f"{shape}: {len(tables)} of {studies} converged")
        for name, true in (("knot_e", knot), ("e", size)):
            own = pd.DataFrame([table.loc[name] for table in tables])
            errors, covered = own["estimate"] - true, own["lower"].le(true) & own["upper"].ge(true)
            print(
                f"  {name}: bias {errors.mean():+.3f} ± {errors.sem():.3f}, sd {errors.std():.3f}, "
                f"coverage {share(covered.tolist())}",
                flush=True,
            )


def evidence(studies: int = 400) -> None:
    """With all three candidates and no effect; and the same ratio against χ², for comparison."""
    false, naive = [], []
    for seed in range(studies):
        study = simulated(seed, [shape for shape, *_ in _CASES], 17.0, 0.0)
        table = md.evidence(md.fit(study, md.Model(_DENSITY)), replicates=99, seed=seed).table
        false.append((table["verdict"] == "established").any())
        naive.append(table["statistic"].max() > 5.73)  # χ² at 0.05 / 3
    print(f"False in {share(false)}; {share(naive)} if the knots were taken as known")


if __name__ == "__main__":
    task, number = sys.argv[1], map(int, sys.argv[2:])
    if task == "evidence":
        evidence(*number)
    else:
        estimates(*number, calibrated=task == "calibrated")
