"""What each action leads to, on the same futures as doing nothing."""

import numpy as np
import pandas as pd

from maunderderiso.lifecycle.analysis.answers.outlook import has_growth, horizon_of, log_growth
from maunderderiso.lifecycle.analysis.choice.average import Average
from maunderderiso.lifecycle.analysis.scenarios.conditions import columns_read
from maunderderiso.lifecycle.analysis.scenarios.project import Projection, project
from maunderderiso.lifecycle.analysis.scenarios.scenario_set import catches
from maunderderiso.lifecycle.fitted.estimates import exponential
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.fitted.pooled_estimates import stacked
from maunderderiso.lifecycle.study.actions import NO_ACTION, Plan
from maunderderiso.lifecycle.study.pooling import POPULATION
from maunderderiso.lifecycle.study.study import contents_of


def compared(fit: Fit | Average, plan: Plan, draws: int, seed: int) -> Projection:
    """A change to a covariate that no model reads is left out."""
    fits = fit.fits if isinstance(fit, Average) else [fit]
    used = {name for own in fits for name in columns_read(contents_of(own.study), own.effects)}
    scenarios = {
        name: own._replace(replace={k: v for k, v in own.replace.items() if k in used})
        for name, own in plan.actions.items()
    }
    return project(
        fit,
        horizon_of(contents_of(fits[0].study), plan.horizon, "actions.horizon"),
        {NO_ACTION: {}} | scenarios,
        threshold=plan.threshold,
        stage=plan.stage,
        resample=plan.resample,
        draws=draws,
        seed=seed,
        progress=False,
    )


def _middle(name: str, values: np.ndarray) -> dict[str, float]:
    names = (name, f"{name}_lower", f"{name}_upper")
    return dict(zip(names, np.quantile(values, [0.5, 0.025, 0.975]).tolist(), strict=True))


def _of_one(
    future: Projection, paths: dict[str, np.ndarray], risks: pd.DataFrame, fitted: pd.DataFrame
) -> pd.DataFrame:
    study, rows = contents_of(future.fit.study), []
    stage, caught = (
        study.stages.index(future.stage),
        list(map(study.stages.index, catches(future.fit.study))),
    )
    past = fitted["log_abundance"][fitted["stage"] == future.stage].to_numpy()
    catch = {n: exponential(own[..., caught]).sum(axis=2).mean(axis=1) for n, own in paths.items()}
    for name, path in paths.items():
        risk, growth = risks.loc[name], exponential(log_growth(study, past, path[..., stage]))
        row = {"risk": risk["p_below"], "risk_change": risk["p_below"] - risks["p_below"].iloc[0]}
        row |= _middle("growth", growth) if has_growth(study, future.stage) else {}
        row |= {"ratio": risk["ratio"], "ratio_lower": risk["lower"], "ratio_upper": risk["upper"]}
        if caught:
            row |= _middle("catch", catch[name]) | _middle(
                "catch_change", catch[name] - catch[NO_ACTION]
            )
        rows.append(row | {"threshold": risk.get("threshold", future.threshold)})
    return pd.DataFrame(rows, pd.Index(list(paths), name="action"))


def outcomes(future: Projection) -> pd.DataFrame:
    study, fitted, risks = future.fit.study, (future.average or future.fit).abundance, future.risks
    if not study.populations:
        return _of_one(future, future.log_abundance, risks, fitted)
    each = {
        name: _of_one(
            future,
            {action: paths[:, at] for action, paths in future.log_abundance.items()},
            *(table[table[POPULATION] == name] for table in (risks, fitted)),
        )
        for at, name in enumerate(study.populations)
    }
    return stacked(each, study)
