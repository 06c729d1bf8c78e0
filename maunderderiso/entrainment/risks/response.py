"""Entrainment mortality against flow and water clarity: Figure 3 of Smith and others (2021)."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import ndtri

from covariates.extrapolation import outside_data
from maunderderiso.entrainment.risks.fit import CompetingRisks, Estimates, converged_estimates
from maunderderiso.entrainment.risks.mortalities import REFERENCE
from maunderderiso.entrainment.risks.posterior import RisksPosterior
from maunderderiso.errors import StudyError, listing, match_name, spans
from maunderderiso.posterior.result import drawn_parameters
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.result import Tabled
from maunderderiso.tables import limits, settings

_LEVELS = {"estimate": 0.5, "lower": 0.025, "upper": 0.975}
_LEVELS |= {"lower_quartile": 0.25, "upper_quartile": 0.75}
_POINTS = 25


@dataclass(frozen=True, repr=False, eq=False)
class FlowResponse(Tabled):
    """What `flow_response` found.

    Attributes:
        table: By stage, the `covariate` that is taken for clarity, its `level` ("low" or "high",
            or "any" if there is none) and `value`, and flow: the median F as `estimate`; its 95%
            and 50% intervals; and the `reference`, 0.41 times the stage's median natural mortality.
        problems: Which flows are far outside the data.
    """

    _TITLE = "Entrainment against flow"
    table: pd.DataFrame
    problems: list[str] = field(default_factory=list)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"flow_response": self.table}

    def _parts(self) -> list[Part]:
        curves = self.table.groupby(["stage", "level"], sort=False)["flow"]
        ends = self.table.loc[sorted({*curves.idxmin(), *curves.idxmax()})]
        return [
            "Entrainment mortality F at the lowest and the highest flow, in a year with no error",
            ends[
                ["stage", "covariate", "value", "flow", "estimate", "lower", "upper", "reference"]
            ],
            self.problems,
        ]


def _covariates(fit: Estimates, stage: str, clarity: Sequence[str]) -> tuple[list[str], list[str]]:
    """The stage's flow and its clarity, of the covariates that act on its entrainment."""
    effects = (fit.prepared.design.effects[name] for name in fit.choice.effects)
    own = (e.covariates.get(stage) for e in effects if e.process == "entrainment")
    acting = [name for name in dict.fromkeys(own) if name]
    flow = [name for name in acting if name in fit.prepared.flow]
    clear = [name for name in acting if name not in flow and (name in clarity or not clarity)]
    if len(flow) > 1 or (flow and len(clear) > 1):
        raise StudyError(
            f"flow_response: {listing(acting)} all act on the entrainment of {stage}. It needs one "
            "in the study's 'flow', and at most one in `clarity`."
        )
    return flow, clear


def flow_response(
    fit: CompetingRisks | RisksPosterior,
    flows: Sequence[float] | None = None,
    *,
    clarity: Sequence[str] = (),
    years: Sequence[int] | None = None,
) -> FlowResponse:
    """Each stage's entrainment mortality along a range of flow, at the two quartiles of clarity.

    Other covariates are at their means. The intervals are for the median year, so they leave out
    the process error of any one year.

    Args:
        fit: A converged fit from `competing_risks`; or what `sample` returned for one.
        flows: Where to predict. By default, across each stage's observed range.
        clarity: The covariates that measure it. By default, each stage's one other than flow.
        years: The first and last cohort to take the quartiles from. By default, all.
    """
    draws = None
    if isinstance(fit, RisksPosterior):
        draws, fit = drawn_parameters(fit, "flow_response"), fit.fit
    estimates = converged_estimates(fit, "flow_response")
    prepared, maximum, tables = estimates.prepared, estimates.maximum, []
    design, known = prepared.design, prepared.design.covariates
    named = [
        match_name(n, known.columns, "covariate", "clarity")
        for n in settings.names(clarity, "clarity")
    ]
    chosen = known if years is None else known.loc[slice(*settings.year_range(years, "years"))]
    stated = None if flows is None else sorted(set(settings.numbers(flows, "flows")))
    limits.require_at_most(len(stated or ()), limits.YEARS, "values", "flows", "Give fewer.")
    natural = fit.natural_mortality.groupby("stage")["estimate"].median()
    cautions = {}
    for stage in fit.study.entrained:
        flow, clear = _covariates(estimates, stage, named)
        if not flow:
            continue
        along = stated or np.linspace(known[flow[0]].min(), known[flow[0]].max(), _POINTS).tolist()
        cautions[flow[0]] = outside_data(flow[0], known[flow[0]].to_numpy(), np.array(along))
        quartiles = chosen[clear[0]].quantile([0.25, 0.75]) if clear else pd.Series([np.nan])
        if clear and quartiles.isna().any():
            raise StudyError(
                f"years: give some in which {clear[0]} has values: {spans(known.index)}."
            )
        levels = pd.DataFrame(
            {"level": ["low", "high"] if clear else ["any"], "value": quartiles.tolist()}
        )
        table = levels.merge(pd.DataFrame({"flow": along}), "cross")
        frame = pd.DataFrame(np.nan, table.index, known.columns)
        frame[flow + clear] = table[["flow", "value"][: 1 + len(clear)]].to_numpy()
        at = design.predictors.index(("entrainment", stage))
        rows = np.tile(prepared.intercepts[at], (len(table), 1))
        for name, column in design.columns(frame).items():
            rows[:, prepared.names.index(name)] = column[:, at]
        shares = list(_LEVELS.values())
        if draws is None:
            se = np.sqrt(np.sum(rows @ maximum.covariance * rows, axis=1))
            logs = rows @ maximum.theta + np.outer(ndtri(shares), se)
        else:
            logs = np.quantile(draws @ rows.T, shares, axis=0)
        table.insert(0, "covariate", "".join(clear))
        table.insert(0, "stage", stage)
        found = dict(zip(_LEVELS, np.exp(np.minimum(logs, 700)), strict=True))
        tables.append(table.assign(**found, reference=REFERENCE * natural[stage]))
    if not tables:
        raise StudyError(
            "flow_response: no covariate in the study's 'flow' acts on entrainment in this fit. "
            "List the flows there, and fit their effects."
        )
    return FlowResponse(pd.concat(tables, ignore_index=True), [c for c in cautions.values() if c])
