"""The entrainment models against JAGS, on the examples: python -m benchmarks.entrainment_jags

With `simulated NUMBER ...` it compares those studies of the competing-risks simulation instead.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

import maunderderiso as md
from benchmarks.entrainment_simulations import STAGES, informed_study

PEERS = Path(__file__).parent / "peers"
CHAINS, KEPT = 2, 2000


def _dump(values: dict[str, Any]) -> str:
    lines = []
    for name, value in values.items():
        array = np.asarray(value, float)
        flat = f"c({', '.join(map(repr, array.ravel('F').tolist()))})".replace("nan", "NA")
        shaped = f"structure({flat}, .Dim = c{array.shape})" if array.ndim > 1 else flat
        lines.append(f'"{name}" <- {shaped}\n')
    return "".join(lines)


def jags(model: str, data: dict, starts: dict, watched: list[str], steps: int) -> pd.DataFrame:
    """Draws from chains that run side by side, after a burn-in of a fifth as many steps."""
    script = f'model in "{PEERS / model}"\ndata in "../data"\ncompile\nparameters in "starts"\n'
    script += f"initialize\nupdate {steps // 5}\n"
    script += "".join(f"monitor {name}, thin({steps // KEPT})\n" for name in watched)
    script += f"update {steps}\ncoda *\n"
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "data").write_text(_dump(data))
        folders, start = [Path(scratch, str(chain)) for chain in range(CHAINS)], time.perf_counter()
        for chain, folder in enumerate(folders, 1):
            folder.mkdir()
            seed = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {chain}\n'
            (folder / "starts").write_text(_dump(starts) + seed)
            (folder / "script").write_text(script)
        runs = [
            subprocess.Popen(["jags", "script"], cwd=f, stdout=subprocess.DEVNULL) for f in folders
        ]
        if any(run.wait() for run in runs):
            sys.exit("JAGS failed")
        print(f"JAGS: {CHAINS} chains of {steps:,} in {time.perf_counter() - start:.0f} s")
        names = np.loadtxt(folders[0] / "CODAindex.txt", str, ndmin=2)[:, 0]
        draws = np.array([np.loadtxt(f / "CODAchain1.txt")[:, 1] for f in folders])
    draws = draws.reshape(CHAINS, len(names), KEPT).transpose(0, 2, 1)
    halves = draws.reshape(2 * CHAINS, KEPT // 2, -1).argsort(axis=None).argsort()
    halves = halves.reshape(2 * CHAINS, KEPT // 2, -1)
    r_hat = np.sqrt(1 + halves.mean(axis=1).var(axis=0, ddof=1) / halves.var(axis=1).mean(axis=0))
    print(f"largest split R-hat {r_hat.max():.2f} ({names[r_hat.argmax()]})")
    return pd.DataFrame(draws.reshape(-1, len(names)), columns=names)


def timed(fit: Any) -> Any:
    for label in ("with compiling", "again"):
        start = time.perf_counter()
        result = fit()
        print(f"ours, {label}: {time.perf_counter() - start:.2f} s")
    return result


def sampled(fit: Any) -> Any:
    start = time.perf_counter()
    posterior = md.sample(fit)
    print(f"sample, with compiling: {time.perf_counter() - start:.0f} s")
    print(*str(posterior).splitlines()[:2], *posterior.problems, sep="\n")
    return posterior


def beside(fit: Any, posterior: Any, draws: pd.DataFrame) -> None:
    """Gaps are from JAGS's mean, in its posterior sd."""
    drawn = posterior.parameters
    table = fit.parameters.loc[drawn.index, ["estimate", "se"]]
    table = table.assign(mean=draws.mean().to_numpy(), sd=draws.std().to_numpy())
    for label, centre, spread in (
        ("fit", table["estimate"], table["se"]),
        ("sample", drawn["mean"], drawn["sd"]),
    ):
        table[f"{label}_gap"] = (centre - table["mean"]) / table["sd"]
        table[f"{label}_sd_ratio"] = spread / table["sd"]
    print(table.round(3).to_string())


def quantiles(name: str, ours: np.ndarray, draws: np.ndarray) -> None:
    """Of logs or logits, as (lower, median, upper) and (draw, value)."""
    theirs = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    gap, widths = ours[1] - theirs[1], (ours[2] - ours[0]) / (theirs[2] - theirs[0])
    in_sd = np.abs(gap / draws.std(axis=0))
    print(
        f"{name}: ours less JAGS {gap.mean():+.3f} on average, at most {in_sd.max():.2f} sd; "
        f"interval widths {widths.mean():.2f} of JAGS's ({widths.min():.2f} to {widths.max():.2f})"
    )


def wide(table: pd.DataFrame, column: str, order: list[str]) -> np.ndarray:
    return table.pivot(index="year", columns="stage", values=column)[order].to_numpy()


def z(covariates: pd.DataFrame, *columns: str) -> np.ndarray:
    values = covariates[list(columns)].to_numpy()
    return (values - values.mean()) / values.std(ddof=1)


def competing_risks() -> None:
    given = md.entrainment.example("competing-risks")
    fit = timed(lambda: md.entrainment.competing_risks(md.entrainment.Study(**given)))
    stages, entrained, covariates = given["stages"], given["entrained"], given["covariates"]
    index, estimate = (
        wide(given["indices"], "index", stages),
        wide(given["entrainment"], "estimate", entrained),
    )
    data = {"C": len(index), "at": [1, 2, 4, 5, 6], "psi": [1, 1, 0.42, 0.19, 1, 1, 1]}
    data |= {"index": index, "v_i": np.log1p((wide(given["indices"], "se", stages) / index) ** 2)}
    data |= {"v_e": np.log1p((wide(given["entrainment"], "se", entrained) / estimate) ** 2)}
    data |= {name: wide(given["lengths"], name, entrained[:2]) for name in ("counted", "measured")}
    data |= {"estimate": estimate, "weight": list(given["weights"].values())}
    data |= {"length": covariates["length"], "temperature": z(covariates, "temperature")[:, 0]}
    data |= {
        "outflow": z(covariates, "outflow") * np.eye(6)[1],
        "food": z(covariates, "food", "food")[:, :1] * [0, 0, 0, 0, 1, 1],
    }
    for kind in ("flow", "secchi"):
        columns = [f"{kind}_{stage}" for stage in entrained]
        data[kind] = np.hstack([z(covariates, *columns[:2]), z(covariates, *columns[2:])])
    starts = {"recruits": np.log(index[:, :2] / 2), "sigma": [0.5] * 5, "gamma": [-3] * 5}
    scalars = ["log_initial", "log_recruitment", "log_natural", "natural_weight"]
    watched = [*scalars, "gamma", "e", "eta", "sigma", "share", "n"]
    draws = jags("competing_risks.jags", data, starts, watched, 90_000)
    vectors, posterior = [draws.filter(regex=rf"^{name}\[") for name in watched[4:]], sampled(fit)
    beside(fit, posterior, pd.concat([draws[scalars], *vectors[:4]], axis=1))
    for label, result in (("fit", fit), ("sample", posterior)):
        shares = result.entrainment.set_index("stage").loc[entrained]
        shares = shares[["share_lower", "share", "share_upper"]].to_numpy().T
        quantiles(f"{label}, logit share", logit(shares), logit(vectors[4].to_numpy()))
        abundance = result.abundance.set_index("stage").loc[stages, ["lower", "estimate", "upper"]]
        logs = np.log(abundance.to_numpy().T), np.log(vectors[5].to_numpy())
        quantiles(f"{label}, log abundance", *logs)


def simulated(number: int) -> None:
    """Whether the exact posterior holds the true intercept of M, where ours may not."""
    study, truth, priors = informed_study(number)
    log_index = np.log(wide(study.indices, "index", STAGES))
    log_estimate = np.log(wide(study.entrainment, "estimate", STAGES[1:4]))
    data = {"C": len(log_index), "log_index": log_index, "log_estimate": log_estimate}
    data |= {name: wide(study.lengths, name, STAGES[1:3]) for name in ("counted", "measured")}
    data |= {
        "r": z(study.covariates, "r")[:, 0],
        "m": np.hstack([z(study.covariates, f"m{stage}") for stage in STAGES[:4]]),
    }
    data |= {
        "flow": z(study.covariates, *(f"f{stage}" for stage in STAGES[1:4])),
        "late": priors["logit_bias_late"],
    }
    # Rates run into the hundreds, so JAGS starts from those that the data suggest.
    total = np.maximum(-np.diff(log_index), 0.1)
    share = np.minimum(2 * np.exp(log_estimate - log_index[:, 1:4]) / -np.expm1(-total[:, 1:]), 0.9)
    starts = {"log_f": np.log(total[:, 1:] * share), "sigma": [0.5] * 4}
    starts["log_m"] = np.log(total * (1 - np.pad(share, ((0, 0), (1, 0)))))
    starts["log_n"] = np.where(np.arange(5) == 0, log_index, np.nan)
    draws = jags("simulated_risks.jags", data, starts, ["log_natural"], 40_000)["log_natural"]
    ours = md.sample(
        md.entrainment.competing_risks(study, priors=priors), 500, warmup=150, chains=2
    )
    row, true = ours.parameters.loc["log_natural"], truth["log_natural"]
    for label, mean, (lower, upper) in (
        ("JAGS", draws.mean(), draws.quantile([0.025, 0.975])),
        ("ours", row["mean"], row[["lower", "upper"]]),
    ):
        verdict = "holds" if lower <= true <= upper else "misses"
        print(
            f"study {number}, {label}: {mean:.3f} ({lower:.3f} to {upper:.3f}) {verdict} {true:.3f}"
        )


def facility_counts() -> None:
    given = md.entrainment.example("facility-counts")
    fit = timed(lambda: md.entrainment.facility_counts(**given))
    counts, trials = given["counts"], given["trials"]
    moments = counts.groupby("facility")["velocity"].agg(["mean", "std"])

    def speed(table: pd.DataFrame) -> np.ndarray:
        mean, sd = moments.loc[table["facility"]].to_numpy().T
        return (table["velocity"].to_numpy() - mean) / sd

    count, rho, exports = (
        counts[c].to_numpy().reshape(-1, 2) for c in ("count", "subsampling", "exports")
    )
    ratio = exports[:, 0] / exports.sum(axis=1)
    data = {"M": len(count), "T": len(trials), "count": count, "rho": rho, "speed": speed(trials)}
    data |= {"velocity": speed(counts).reshape(-1, 2), "ratio": (ratio - 0.5) / ratio.std(ddof=1)}
    data |= {"released": trials["released"], "recaptured": trials["recaptured"]}
    data |= {
        "forebay": trials["release"] == "forebay",
        "intake": trials["release"] != "predator-free",
    }
    starts = {"log_delta": np.log(40 * count.sum(axis=1) + 10), "sigma": 1}
    draws = jags("facility_counts.jags", data, starts, ["b", "sigma", "delta"], 100_000)
    beside(fit, posterior := sampled(fit), draws.filter(regex=r"^b\[|sigma"))
    numbers, none = draws.filter(like="delta").to_numpy(), count.sum(axis=1) == 0
    yearly = np.log(numbers.reshape(len(numbers), -1, 4).sum(axis=2))
    for label, result in (("fit", fit), ("sample", posterior)):
        months, years = (
            np.log(table[["lower", "median", "upper"]].to_numpy().T)
            for table in (result.months, result.years)
        )
        quantiles(f"{label}, log number", months, np.log(numbers))
        empty = f"{label}, the {none.sum()} months with no fish"
        quantiles(empty, months[:, none], np.log(numbers[:, none]))
        quantiles(f"{label}, log yearly total", years, yearly)


if __name__ == "__main__":
    if sys.argv[1:2] == ["simulated"]:
        for study_number in sys.argv[2:]:
            simulated(int(study_number))
    for compare in (competing_risks, facility_counts):
        if compare.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            compare()
