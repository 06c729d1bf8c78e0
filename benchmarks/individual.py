"""The individual-based model: python -m benchmarks.individual [FOLDER [LENGTHS.csv]]

With no folder it times the generated example. With the authors' inputs it also sets the runs beside
theirs, holds each input in turn, and calibrates; to the lengths too, if given as year and length.
With the word `configurations` after the folder, it makes only the paper's Figures 13, C1 and C2.
"""

import resource
import sys
import time
from pathlib import Path

import pandas as pd

from maunderderiso import individual
from tests.individual.slips import beside_the_authors, with_five_slips

# The paper's best and worst years, and its mean June growth.
YEARS, GROWTH = (1998, 2004), 0.983


def other_configurations(folder: Path) -> None:
    """Figures 13, C1 and C2. Each is first calibrated, so that they share a mean growth."""
    for name, source, shelter in (
        ("13", "entrainment", 1),
        ("C1", "surveys", 1),
        ("C2", "entrainment", 0),
    ):
        environment = individual.read_environment(folder, south_delta=source)
        start = individual.Parameters(turbidity_shelter=shelter)
        found = individual.calibrate(environment, GROWTH, parameters=start, runs=20)
        held = individual.sensitivity(found.simulation, years=YEARS)
        print(f"Figure {name}", found, held, sep="\n", flush=True)


if __name__ == "__main__" and sys.argv[2:] == ["configurations"]:
    other_configurations(Path(sys.argv[1]))
elif __name__ == "__main__":
    start = time.perf_counter()
    folder = Path(sys.argv[1]) if sys.argv[1:] else None
    environment = (
        individual.read_environment(folder) if folder else individual.example_environment()
    )
    result = individual.simulate(environment, 300)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"300 runs, with reading and compiling: {time.perf_counter() - start:.0f} s, {peak:.2f} GB"
    )
    print(result.mean_growth.round(3).to_dict(), result.problems, flush=True)
    if folder:
        print(beside_the_authors(result, folder))
        print(
            "With five slips:",
            beside_the_authors(with_five_slips(environment, 300), folder),
            sep="\n",
        )
        print(individual.sensitivity(individual.simulate(environment, 30), years=YEARS))
        calibrated = individual.calibrate(environment, GROWTH)
        fresh = individual.simulate(environment, 300, 1, parameters=calibrated.parameters)
        print(calibrated, "with a new seed:", fresh.mean_growth.round(4).to_dict(), sep="\n")
        print(fresh.growth.groupby("year")["january"].median().sort_values().round(2).to_dict())
    if sys.argv[2:]:
        lengths = pd.read_csv(sys.argv[2], index_col=0).iloc[:, 0].loc[2002:2014]
        print(individual.calibrate(environment, GROWTH, lengths, runs=40))
