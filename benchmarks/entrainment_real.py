"""The competing-risks model on the public data: python -m benchmarks.entrainment_real FOLDER

The folder holds usfws_2024/ and entrainment/. docs/entrainment-methods.md gives their sources.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import maunderderiso as md

STAGES = ["PL1", "PL2", "J", "SA1", "SA2", "A1", "A2"]
EARLY, LATE = ["PL1", "PL2"], ["SA1", "SA2", "A1"]
OMR = dict(
    zip(EARLY + LATE, (f"OMR_{m}" for m in ("AprMar", "Jun", "DecJan", "Feb", "Mar")), strict=True)
)
MONTHS = ("Apr0May0", "Jun0Jun0", "Dec0Jan1", "Feb1Feb1", "Mar1Mar1")
SECCHI = dict(zip(OMR, (f"SouthSecchi_mean_{m}" for m in MONTHS), strict=True))
LENGTH = "FebAdultLength_for_SSB"


def study(folder: Path) -> md.entrainment.Study:
    wide = pd.read_csv(folder / "usfws_2024/DSLCMinputs_2024.csv").set_index("Cohort_Year")
    surveys = {"PL1": "20mm", "J": "townet", "SA1": "midwater", "SA2": "kodiak"}
    indices = pd.concat(
        pd.DataFrame({"index": wide[f"nHat_s{i}"], "se": wide[f"nSE_s{i}"]}).assign(
            stage=s, survey=name
        )
        for i, (s, name) in enumerate(surveys.items(), 1)
    )
    indices = indices.rename_axis("year").reset_index()
    indices.loc[(indices["stage"] == "SA2") & (indices["year"] < 2001), "survey"] = "midwater"
    winters = pd.read_csv(folder / "entrainment/paper_table3_entrainment.csv")
    covariates = pd.read_csv(folder / "entrainment/lcme_covariates.csv").merge(
        pd.read_csv(folder / "entrainment/lcme_adult_length.csv")
    )

    def effect(
        process: str, columns: dict[str, str], stages: list[str], sign: str = "negative"
    ) -> dict:
        return {process: {stage: columns[stage] for stage in stages}, "sign": sign}

    food = {"SA2": "ACM_BPUV_Feb1Feb1", "A1": "ACM_BPUV_Mar1Mar1"}
    effects = {
        "temperature": {"recruitment": {"PL2": "Temperature_mean_Apr0May0"}, "sign": "negative"},
        "outflow": {"natural": {"PL2": "Outflow_Jun0Aug0"}, "sign": "negative"},
        "secchi_autumn": {"natural": {"J": "Secchi_mean_Sep0Nov0"}, "sign": "positive"},
        "striped_bass": {"natural": {"SA1": "STB1+_Dec0Jan1"}, "sign": "positive"},
        "food": {"natural": food, "sign": "negative"},
        "flow_early": effect("entrainment", OMR, EARLY),
        "secchi_early": effect("entrainment", SECCHI, EARLY),
        "flow_secchi_early": {"product": ["flow_early", "secchi_early"], "sign": "positive"},
        "flow_late": effect("entrainment", OMR, LATE),
        "secchi_late": effect("entrainment", SECCHI, LATE),
    }
    return md.entrainment.Study(
        STAGES,
        indices,
        winters.assign(year=winters["year"] - 1, stage="+".join(LATE)),
        covariates=covariates.rename(columns={"Cohort_Year": "year"}),
        entrained=EARLY + LATE,
        recruitment=[
            {"from": a, "to": b, "length": LENGTH} for a, b in (("A1", "PL1"), ("A2", "PL2"))
        ],
        effects=effects,
        bias={"late": LATE},
        catchability={"townet": 0.42, "midwater": 0.19},
        shared={
            "log_natural": {"early": STAGES[:3], "late": LATE},
            "sigma_natural": {"early": STAGES[:3], "late": LATE},
            "log_entrainment": {"early": EARLY, "late": LATE},
        },
        flow=list(OMR.values()),
        years=(1995, 2015),
        name="Delta smelt, public data",
    )


def observed_only(whole: md.entrainment.Study) -> md.entrainment.Study:
    """We have no estimates of post-larval entrainment, so it becomes part of M."""
    given = whole._settings
    return whole.replace(
        entrained=LATE,
        effects={name: e for name, e in given["effects"].items() if "early" not in name},
        shared=given["shared"] | {"log_entrainment": "all"},
        flow=[OMR[stage] for stage in LATE],
    )


def log_ratios(fit: object, folder: Path) -> pd.DataFrame:
    """By stage, our abundances against the authors' fitted ones."""
    theirs = pd.DataFrame(
        np.log(np.loadtxt(folder / "entrainment/FWS.abundance_LCME.txt")), columns=STAGES
    )
    ours = pd.DataFrame(fit.abundance["log_abundance"].to_numpy().reshape(-1, 7), columns=STAGES)
    return pd.DataFrame(
        {"correlation": ours.corrwith(theirs), "ratio": np.exp((ours - theirs).median())}
    )


if __name__ == "__main__":
    data = Path(sys.argv[1])
    whole = study(data)
    print(md.entrainment.competing_risks(whole).evidence.filter(like="early", axis=0), end="\n\n")
    fit = md.entrainment.competing_risks(observed_only(whole))
    print(fit, log_ratios(fit, data).round(2).T, sep="\n\n")
    print(
        fit.entrainment.groupby(["stage", fit.entrainment["year"] >= 2007])["share"]
        .mean()
        .unstack()
    )
    print(md.entrainment.leave_one_out(fit), md.entrainment.sensitivity(fit), sep="\n\n")
    print(md.entrainment.project(fit, flow_limits=[-7500, -5000, 0], resample=(2007, 2015)))
