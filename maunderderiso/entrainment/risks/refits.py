"""Leave-one-out residuals, and sensitivity to the bias factors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from maunderderiso.compute.resources import Resources
from maunderderiso.entrainment.risks.fit import (
    CompetingRisks,
    Estimates,
    converged_estimates,
    estimates_of,
    observations,
    task_for,
)
from maunderderiso.errors import StudyError
from maunderderiso.general import solving
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.result import Tabled
from maunderderiso.tables import series, settings

_USUAL_FACTORS, _USUAL_BIAS = (0.75, 1.5), 0.5


@dataclass(frozen=True, repr=False, eq=False)
class LeaveOneOut(Tabled):
    """`table` has each index and entrainment estimate, with its prediction from a refit without
    it, the standardised residual on the log scale, and whether that refit converged.
    """

    _TITLE = "Leave-one-out prediction"
    table: pd.DataFrame

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"leave_one_out": self.table}

    def _parts(self) -> list[Part]:
        summary = self.table.groupby("kind", sort=False).agg(
            observations=("residual", "size"),
            not_converged=("converged", lambda converged: (~converged).sum()),
            mean=("residual", "mean"),
            sd=("residual", "std"),
            beyond_2=("residual", lambda z: (z.abs() > 2).sum()),
        )
        return ["Leave-one-out residuals, which should be standard normal", summary.reset_index()]


def leave_one_out(
    fit: CompetingRisks,
    *,
    progress: bool | None = None,
    device: str | None = None,
    threads: int | None = None,
) -> LeaveOneOut:
    """Refit without each index and each entrainment estimate in turn, and predict it."""
    estimates = converged_estimates(fit, "leave_one_out")
    resources = Resources(device or fit.device, threads=threads, progress=progress)
    prepared, place = estimates.prepared, solving.device_for(resources.device)
    task = task_for(prepared, estimates.choice, estimates.maximum)

    def predict(which: tuple[str, int]) -> tuple[float, float, bool]:
        role, row = which
        observed = getattr(task.data, role)
        cell, weight = tuple(at[row] for at in prepared.cells[role]), observed.weight.copy()
        weight[cell] = 0
        data = task.data._replace(**{role: observed._replace(weight=weight)})
        maximum = solving.maximum(prepared.integral, task._replace(data=data), place)
        if maximum.failure:
            return math.nan, math.nan, False
        logs, se = estimates._replace(maximum=maximum).predicted(role)
        variance = observed.variance[cell]
        error = observed.log_value[cell] - logs[row] + 0.5 * variance
        return math.exp(logs[row]), error / math.sqrt(se[row] ** 2 + variance), True

    roles = ("indices", "entrainment")
    rows = [(role, row) for role in roles for row in range(len(prepared.observations[role]))]
    results = resources.each(predict, rows, "Leaving out")
    found = pd.DataFrame(results, columns=["predicted", "residual", "converged"])
    return LeaveOneOut(observations(fit.study).join(found))


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Tabled):
    """The paper's Table 5.

    Attributes:
        table: By case: converged; the mean proportional change in each stage's share of deaths
            (share_STAGE) and recruitment rate (recruitment_STAGE); and the change in each
            effect's evidence (evidence_EFFECT).
        fits: By case, the refit.
    """

    _TITLE = "Sensitivity to the bias factors"
    table: pd.DataFrame
    fits: dict[str, CompetingRisks]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"sensitivity": self.table.reset_index()}

    def _parts(self) -> list[Part]:
        shares = self.table.filter(regex="^share_|^converged$").round(2).reset_index()
        return ["Proportional change in entrainment's share of deaths", shares]


def _summary(fit: CompetingRisks) -> dict[str, np.ndarray]:
    prepared, _, maximum, _ = estimates_of(fit)
    life, data = prepared.life, prepared.data
    abundance = fit.abundance["log_abundance"].to_numpy().reshape(-1, life.stages)
    recruits = maximum.random.reshape(-1, life.errors)[1:, : len(life.recruits)]
    rates = np.exp(recruits - (life.log_spawners(abundance) + data.log_biomass)[:-1])
    shares = fit.entrainment.groupby("stage", sort=False)["share"]
    found = {f"share_{stage}": values.to_numpy() for stage, values in shares}
    stages = (fit.study.stages[at] for at in life.recruits)
    return found | {f"recruitment_{s}": rate for s, rate in zip(stages, rates.T, strict=True)}


def _cases(fit: Estimates, catchability: object, bias: object) -> dict[str, dict[str, float]]:
    prepared, cases = fit.prepared, {}
    surveys = sorted(set(prepared.observations["indices"]["survey"]))
    if catchability is None and bias is None:
        held = prepared.catchability | dict(fit.choice.fixed)
        catchability = {
            name.removeprefix("log_q_"): [math.exp(value) * factor for factor in _USUAL_FACTORS]
            for name, value in held.items()
            if name.startswith("log_q_")
        }
        plain = (n for n, group in prepared.bias.items() if not (group.by_stage or group.by_year))
        bias = dict.fromkeys(plain, _USUAL_BIAS)
    for kind, given, known, most in (
        ("catchability", catchability, surveys, math.inf),
        ("bias", bias, prepared.bias, 1.0),
    ):
        for name, values in settings.keyed(given, known, kind, "name").items():
            listed = settings.numbers(values, f"{kind}, {name}")
            for value, label in zip(listed, series.labels(listed, 3), strict=True):
                if not 0 < value < most:
                    raise StudyError(f"{kind}, {name}: give a value between 0 and {most:g}.")
                cases[f"{kind} of {name} = {label}"] = (
                    {f"logit_bias_{name}": math.log(value / (1 - value))}
                    if kind == "bias"
                    else {f"log_q_{name}": math.log(value)}
                )
    if not cases:
        raise StudyError("sensitivity: give a catchability or a bias to try.")
    return cases


def sensitivity(
    fit: CompetingRisks,
    catchability: Mapping[str, float | Sequence[float]] | None = None,
    bias: Mapping[str, float | Sequence[float]] | None = None,
    *,
    progress: bool | None = None,
    device: str | None = None,
    threads: int | None = None,
) -> Sensitivity:
    """Refit with one survey's catchability, or one group's entrainment bias, held at each value.

    By default each held catchability is tried at 0.75 and 1.5 times its value, and each bias that
    is the same for all its stages and years at 0.5. For a bias that varies, the value is that of
    its first stage in a typical year.
    """
    prepared, choice, maximum, _ = estimates = converged_estimates(fit, "sensitivity")
    resources = Resources(device or fit.device, threads=threads, progress=progress)
    place = solving.device_for(resources.device)
    cases, base = _cases(estimates, catchability, bias), _summary(fit)

    def refit(held: dict[str, float]) -> CompetingRisks:
        other = choice._replace(fixed={**choice.fixed, **held})
        return CompetingRisks(
            fit.study, Estimates.fitted(prepared, other, place, maximum), resources.device
        )

    results = resources.each(refit, list(cases.values()), "Refitting")
    fits, rows = dict(zip(cases, results, strict=True)), []
    for other in results:
        changes = {}
        if other.converged:
            changes = {name: np.mean(v / base[name] - 1) for name, v in _summary(other).items()}
            turned = other.evidence["sign"] != fit.evidence["sign"]
            evidence = (turned - other.evidence["evidence"]).abs() - fit.evidence["evidence"]
            changes |= {f"evidence_{name}": change for name, change in evidence.items()}
        rows.append({"converged": other.converged} | changes)
    return Sensitivity(pd.DataFrame(rows, pd.Index(list(cases), name="case")), fits)
