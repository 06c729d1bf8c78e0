"""The figures in docs/trust-methods.md: python benchmarks/calibration.py [coverage] [bootstrap]"""

import sys
import time

import numpy as np
import pandas as pd
from scipy import stats

import maunderderiso as md

QUICK = {"leave_one_out": False, "peels": 0, "jitters": 0}


def coverage(selection: md.Selection, replicates: int = 500) -> None:
    for fit in (selection.best, selection.alternative):
        print(f"Laplace {fit.loglik:.4f}, exact {md.exact_loglik(fit):.4f}")
    truth = selection.alternative
    print(md.diagnose(truth, replicates=replicates, **QUICK).self_test.to_string())
    refits = [md.fit(study, truth.model) for study in md.simulate(truth, n=replicates)]
    checked = [md.diagnose(fit, replicates=0, **QUICK).residuals for fit in refits if fit.converged]
    usable = [table["residual"] for table in checked if len(table)]
    z = pd.concat(usable).to_numpy()
    rejected = np.mean([stats.kstest(residuals, "norm").pvalue < 0.05 for residuals in usable])
    print(f"Residuals of {len(usable)} studies ({len(checked)} converged):")
    print(f"mean {z.mean():.3f}, sd {z.std():.3f}, within 1.96 {np.mean(np.abs(z) < 1.96):.3f}")
    print(f"skew {stats.skew(z):.3f}, excess kurtosis {stats.kurtosis(z):.3f}")
    print(f"Kolmogorov-Smirnov distance {stats.kstest(z, 'norm').statistic:.4f}")
    print(f"studies whose own test rejects at 5%: {rejected:.3f}")


def bootstrap(selection: md.Selection) -> None:
    start = time.perf_counter()
    result = md.bootstrap(selection, 200)
    print(f"200 repeats and 200 with no effects: {time.perf_counter() - start:.0f} s\n{result}")
    print(result.impacts.query("year == 2006 and stage == 'adults'").to_string())
    print(result.repeats.groupby("truth")["failure"].value_counts().to_string())


if __name__ == "__main__":
    searched = md.select(md.load_study("delta-smelt"), scenarios=["JRABH"])
    for measure in (coverage, bootstrap):
        if measure.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            measure(searched)
