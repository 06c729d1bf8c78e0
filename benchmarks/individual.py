"""The individual-based model: python -m benchmarks.individual [FOLDER [LENGTHS.csv]]

With no folder it times the generated example. With the authors' inputs it also sets the runs beside
theirs, holds each input in turn, and calibrates; to the lengths too, if given as year and length.
"""

import resource
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from maunderderiso import individual

STORED = {"lambda_June_median": "june", "lambda_Jan_median": "january", "meanL_median": "length"}


def beside_the_authors(result: object, folder: Path) -> None:
    ours = result.growth.groupby("year")[["june", "january"]].median()
    ours["length"] = result.lengths.query("month == 1").groupby("year")["length"].median()
    theirs = pd.read_csv(folder / "original_ibmr_output_summary.csv", index_col="cohort")
    theirs = theirs.rename(columns=STORED)[ours.columns]
    print(ours.join(theirs.add_suffix("_stored")).round(2).to_string())
    print("correlation of logs", np.log(ours).corrwith(np.log(theirs)).round(3).to_dict())
    print("ours over theirs", np.exp(np.log(ours / theirs).mean()).round(3).to_dict(), flush=True)


def with_two_slips(environment: individual.Environment) -> individual.Environment:
    """Eurytemora filled with the other prey, and January's distribution a year early."""
    table = environment.conditions
    table[["density_eurytem", "absent_eurytem"]] = table[
        ["density_other", "absent_other"]
    ].to_numpy()
    january = table[table["month"] == 1]
    earlier = january.groupby("stratum")["share"].shift().fillna(january["share"])
    south = january["share"].where(january["stratum"] == "South Delta")
    earlier, lost = earlier.where(south.isna()), south.groupby(january["year"]).transform("sum")
    rest = earlier / earlier.groupby(january["year"]).transform("sum") * (1 - lost)
    table.loc[january.index, "share"] = rest.fillna(south)
    return individual.Environment(table, environment.diet, environment.moves)


if __name__ == "__main__":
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
        beside_the_authors(result, folder)
        beside_the_authors(individual.simulate(with_two_slips(environment), 100), folder)
        print(individual.sensitivity(individual.simulate(environment, 30), years=(1998, 2004)))
        calibrated = individual.calibrate(environment, 0.983)
        fresh = individual.simulate(environment, 300, 1, parameters=calibrated.parameters)
        print(calibrated, "with a new seed:", fresh.mean_growth.round(4).to_dict(), sep="\n")
        print(fresh.growth.groupby("year")["january"].median().sort_values().round(2).to_dict())
    if sys.argv[2:]:
        lengths = pd.read_csv(sys.argv[2], index_col=0).iloc[:, 0].loc[2002:2014]
        print(individual.calibrate(environment, 0.983, lengths, runs=40))
