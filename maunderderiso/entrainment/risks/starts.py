"""Starting values for a competing-risks fit, from crude summaries of the data."""

from collections.abc import Mapping

import numpy as np

from maunderderiso.entrainment.risks.prepared import Prepared

_SIGMA = 0.6


def starting_values(prepared: Prepared, held: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
    """The parameters and the random effects."""
    life, data, cohorts = prepared.life, prepared.data, np.arange(prepared.cohorts)
    theta = np.array([held.get(name, 0.0) for name in prepared.parameters])
    cohort, series = prepared.cells["indices"]
    stage = np.array(life.surveyed)[series]
    logs = data.indices.log_value[cohort, series] - (data.log_q @ theta)[series]

    # The usual fall per stage, within cohorts, stands in for the total mortality.
    order = np.lexsort((stage, cohort))
    pairs = (np.diff(cohort[order]) == 0) & (np.diff(stage[order]) > 0)
    falls = -np.diff(logs[order])[pairs] / np.diff(stage[order])[pairs]
    hazard = max(float(np.median(falls)), 0.1) if len(falls) else 0.5
    earliest = order[np.unique(cohort[order], return_index=True)[1]]
    first = np.interp(cohorts, cohort[earliest], (logs + hazard * stage)[earliest])
    latest = order[::-1][np.unique(cohort[order[::-1]], return_index=True)[1]]
    last = np.interp(cohorts, cohort[latest], (logs + hazard * stage)[latest])
    recruits = first[:, None] - hazard * np.array(life.recruits) - np.log(len(life.recruits))
    parents = last[:, None] - hazard * np.array(life.spawners) + data.log_biomass
    rates = recruits[1:] - parents[:-1]

    counted, measured = data.counted.sum(), data.counted.sum() + data.uncounted.sum()
    bias = (counted + 0.5) / (measured + 1)
    by_kind = {
        "initial": np.mean(recruits[0]) - np.median(rates),
        "recruitment": np.median(rates),
        "natural": np.log(0.75 * hazard),
        "entrainment": np.log(0.15 * hazard),
        "bias": np.log(bias / (1 - bias)),
        "sigma": _SIGMA,
    }
    first_stages = {f"logit_bias_{group}" for group in prepared.bias}
    for at, (name, parameter) in enumerate(prepared.parameters.items()):
        if name not in held and len(parameter.rows) + (parameter.kind == "initial"):
            later_stage = parameter.kind == "bias" and name not in first_stages
            theta[at] = 0.0 if later_stage else by_kind.get(parameter.kind, 0.0)
    random = np.zeros((len(cohorts), life.errors))
    random[:, : len(life.recruits)] = recruits
    return theta, random.ravel()
