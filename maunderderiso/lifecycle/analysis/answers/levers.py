"""What a manager could hold at one value: a covariate, an input or the share of a split."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from covariates.shapes import LOG
from maunderderiso.errors import StudyError, listing, match_name
from maunderderiso.lifecycle.analysis.scenarios.conditions import columns_read
from maunderderiso.lifecycle.analysis.scenarios.scenario_set import catches
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.study.actions import Action
from maunderderiso.lifecycle.study.inputs import columns_of
from maunderderiso.lifecycle.study.study import contents_of

COVARIATE, INPUT, SHARE = "covariate", "input", "share"
# The values that are tried beyond the data, in widths of their range.
_BEYOND, _FAR_BEYOND = np.array([0.25, 1.0, 2.5, 6.0]), np.array([20.0, 100.0, 1000.0])
_NEARLY_ALL = 0.999


class Lever(NamedTuple):
    kind: str
    # A column, an input that is given as a number, or a destination.
    name: str
    # For a share, the stages that split.
    sources: tuple[str, ...] = ()

    def at(self, value: float) -> Action:
        return Action(
            {self.name: value} if self.kind == COVARIATE else {},
            {source: {self.name: value} for source in self.sources},
            {self.name: value} if self.kind == INPUT else {},
            {},
        )


def read_lever(fit: Fit, given: object) -> Lever:
    """An effect's name stands for its covariate, and an input's for its column."""
    study, caught = contents_of(fit.study), catches(fit.study)
    design = study.design
    used = columns_read(study, [name for name in fit.effects if not design.effects[name].survey])
    known = {n: Lever(COVARIATE, s[0]) for n in design.effects if len(s := design.sources(n)) == 1}
    known |= {name: Lever(COVARIATE, name) for name in study.covariates.columns}
    for stage, value in study.inputs.items():
        known[stage] = Lever(COVARIATE, value) if isinstance(value, str) else Lever(INPUT, stage)
    known |= {n: Lever(SHARE, n, tuple(own)) for n, own in caught.items() if n not in used}
    lever = known[match_name(given, known, "covariate, input or catch", "required")]
    if lever.kind == COVARIATE and lever.name not in used:
        raise StudyError(
            f"required: in this model {lever.name} makes no difference to abundance. What does: "
            f"{listing([*used, *caught]) or 'nothing'}. Fit a model that holds it."
        )
    return lever


def recorded(fit: Fit, lever: Lever) -> pd.Series:
    """By year, the values that the population has met."""
    study = contents_of(fit.study)
    years = study.years[study.first :]
    if lever.kind == SHARE:
        numbers = fit.abundance.pivot(index="year", columns="stage", values="estimate")
        values = numbers[lever.name] / numbers[list(lever.sources)].sum(axis=1)
    elif lever.kind == INPUT:
        values = pd.Series(float(study.inputs[lever.name]), years)
    else:
        values = study.covariates[lever.name]
    return values.loc[years[0] : years[-1]].dropna()


class Trials(NamedTuple):
    """The values to try, in rising order, and the least and the most that are possible."""

    values: np.ndarray
    least: float
    most: float


def trials(fit: Fit, lever: Lever, seen: np.ndarray) -> Trials:
    if lever.kind == SHARE:
        return Trials(np.append(np.linspace(0, 0.9, 10), [0.96, _NEARLY_ALL]), 0.0, 1.0)
    study, low, high = contents_of(fit.study), seen.min(), seen.max()
    effects = [e for e in study.design.effects.values() if e.source == lever.name]
    width, within = high - low or abs(high) or 1.0, np.linspace(low, high, 7)
    below, above, least, most = low - width * _BEYOND, high + width * _BEYOND, -np.inf, np.inf
    if lever.kind == INPUT or lever.name in columns_of(study.inputs):
        below, above, least = (
            low * np.array([0, 0.1, 0.5]),
            np.append(above, high + width * _FAR_BEYOND),
            0.0,
        )
    if any(e.shape and e.shape.form == LOG and e.name in fit.effects for e in effects):
        below, above = low / (high / low) ** _BEYOND, high * (high / low) ** _BEYOND
        least = 0.0
    elif any(e.scaling == "mortality" for e in effects):
        below, above = low * np.array([0, 0.5]), high + (1 - high) * np.array([0.1, 0.4, 0.8, 0.99])
        least, most = 0.0, 1.0
    elif low >= 0 and any(e.scaling == "mean" for e in effects):  # an amount, of which 0 is none
        below, least = np.maximum(below, 0.0), 0.0
    return Trials(np.unique([*below, *within, *above]), least, most)
