"""What would it take?"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from maunderderiso.compute.streams import count
from maunderderiso.errors import StudyError, match_name
from maunderderiso.lifecycle.analysis.answers.levers import COVARIATE, SHARE, Lever, read_lever
from maunderderiso.lifecycle.analysis.answers.outlook import horizon_of
from maunderderiso.lifecycle.analysis.answers.requirement import (
    ABUNDANCE,
    GROWTH,
    RISK,
    Goal,
    Requirement,
    requirement,
)
from maunderderiso.lifecycle.analysis.answers.sources import period
from maunderderiso.lifecycle.analysis.choice.evidence import Evidence
from maunderderiso.lifecycle.analysis.scenarios.each_population import (
    joined,
    of_each,
    one_population,
)
from maunderderiso.lifecycle.analysis.scenarios.scenario_set import catches
from maunderderiso.lifecycle.fitted.fit import Fit, require_fit
from maunderderiso.lifecycle.report.answers.answer import (
    PERCENT,
    PLAIN,
    Intervals,
    Response,
    Value,
    across_populations,
    in_units,
    limits_in_words,
    of_populations,
    resting_on,
    verdicts_of,
    with_limits,
)
from maunderderiso.lifecycle.report.answers.assumed import assumed
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.actions import read_abundance, read_resample
from maunderderiso.lifecycle.study.contents import Contents
from maunderderiso.lifecycle.study.description import years_words
from maunderderiso.lifecycle.study.spawning import brood_stages
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting.display import capital, change_text, percent, rounded
from maunderderiso.tables import limits, settings

_PLACE = "required"
# A standard error is a regression on the futures, and a risk is a count of them.
_FEWEST_DRAWS, _FEWEST_IN_A_TAIL = 200, 10


def _target(
    study: Contents, growth: object, abundance: object, risk: object, threshold: object
) -> tuple[str, float, float]:
    """The kind of goal, its level, and the chance of missing that. A risk's level may be NaN."""
    if sum(own is not None for own in (growth, abundance, risk)) != 1:
        raise StudyError(
            f"{_PLACE}: give one goal: growth=1.0 to hold steady, an abundance, or a risk."
        )
    if threshold is not None and risk is None:
        raise StudyError(f"{_PLACE}: a threshold goes with a risk, such as risk=0.1. Give both.")
    if abundance is not None:
        return ABUNDANCE, read_abundance(abundance, f"{_PLACE}, abundance"), 0.5
    if risk is not None:
        if not 0 < (chance := settings.number(risk, f"{_PLACE}, risk")) < 1:
            raise StudyError(f"{_PLACE}, risk: give a chance between 0 and 1. Write 10% as 0.1.")
        level = np.nan if threshold is None else read_abundance(threshold, f"{_PLACE}, threshold")
        return RISK, level, chance
    if (level := settings.number(growth, f"{_PLACE}, growth")) <= 0:
        raise StudyError(
            f"{_PLACE}, growth: give a yearly factor above zero. 1 holds steady, and 1.05 is 5% "
            "more each year."
        )
    if level != 1 and brood_stages(study.graph):
        raise StudyError(
            f"{_PLACE}, growth: a brood table has no ages, so it has no growth by year. With "
            "growth=1, the recruits replace their spawners. Or ask for an abundance of recruits."
        )
    return GROWTH, level, 0.5


def _aim(goal: Goal, study: Contents, stage: str) -> str:
    years = years_words(goal.horizon)
    if goal.kind == RISK:
        return (
            f"keep to {percent(goal.chance)} the chance that {stage} fall below "
            f"{rounded(goal.level)} within {years}"
        )
    if goal.kind == ABUNDANCE:
        return f"have a median of {rounded(goal.level)} {stage} in {study.years[-1] + goal.horizon}"
    if brood_stages(study.graph):
        return "have a median brood replace its spawners, before any fishing"
    if goal.level == 1:
        return f"hold {stage} steady over the next {years}"
    return f"have {stage} change by {change_text(goal.level)} a year over the next {years}"


def _sentences(found: Requirement, aim: str, label: str, form: Callable[[float], str]) -> list[str]:
    seen, tried, value = found.seen, found.trials.values, found.value
    lately = seen.loc[slice(*found.goal.resample)]
    otherwise = f"All else is as in {period(found.goal.resample)}"
    data = f"the data, which run from {form(seen.min())} to {form(seen.max())}"
    if np.isnan(value):
        span = f"from {form(tried[0])} to {form(tried[-1])}"
        said = [
            f"Any value of {label} {span} would {aim}."
            if found.met_above
            else f"No value of {label} would {aim}. Those {span} were tried."
        ]
        if not np.isnan(found.lower):
            doubt = "may fall short" if found.met_above else "may yet do"
            said.append(
                f"Within the 95% interval, {limits_in_words(found.lower, found.upper, form)} "
                f"{doubt}."
            )
        return [*said, f"{otherwise}."]
    said = [
        f"To {aim}, {label} would have to be at {'least' if found.met_above else 'most'} "
        f"{with_limits(value, found.lower, found.upper, form)} in every year."
    ]
    said += [
        f"{otherwise}, when it averaged {form(lately.mean())}." if len(lately) else f"{otherwise}."
    ]
    if found.lower <= seen.min() < seen.max() <= found.upper:
        said.append("The interval holds every value that was seen, so do not plan on this one.")
    if not seen.min() <= value <= seen.max():
        said.append(f"That value is outside {data}, so the data cannot say what it would do.")
        if value < 0 <= seen.min():
            every = "every value would do" if found.met_above else "no value would do"
            said.append(f"If it cannot be negative, then {every}.")
    said += [f"The goal is also just met at {form(other)}." for other in found.others]
    return said


def _row(found: Requirement, lever: Lever) -> pd.DataFrame:
    side = ("at least", "at most") if found.value == found.value else ("any value", "no value")
    row = {
        "estimate": found.value,
        "lower": found.lower,
        "upper": found.upper,
        "needs": side[not found.met_above],
        "least_seen": found.seen.min(),
        "most_seen": found.seen.max(),
    }
    return pd.DataFrame(row, pd.Index([lever.name], name="covariate"))


def _outcome(goal: Goal, study: Contents, stage: str) -> str:
    if goal.kind == RISK:
        return f"The {stage} that {percent(goal.chance)} of futures fall below"
    if goal.kind == ABUNDANCE:
        return f"Median {stage} in {study.years[-1] + goal.horizon}"
    return (
        "Median recruits for each spawner"
        if brood_stages(study.graph)
        else f"Median yearly growth of {stage}"
    )


def required(
    fit: Fit,
    covariate: str,
    *,
    growth: float | None = None,
    abundance: float | None = None,
    risk: float | None = None,
    threshold: float | None = None,
    horizon: int | None = None,
    resample: Sequence[int] | None = None,
    stage: str | None = None,
    population: str | None = None,
    evidence: Evidence | None = None,
    draws: int = 2000,
    seed: int = 0,
) -> Value:
    """What would it take? Find the constant value that meets one goal in the years ahead.

    Args:
        fit: A converged fit.
        covariate: A covariate, an input, or a catch such as "catch" for its harvest rate.
        growth: A goal: the median growth each year, from the last generation to that at the
            horizon. 1 holds steady. For a brood table, 1 has recruits replace their spawners.
        abundance: A goal: the median abundance at the horizon.
        risk: A goal: the chance of falling below `threshold` in any year, as `project` gives it.
        threshold: For a risk. By default, the stage's lowest fitted abundance.
        horizon: The years ahead. By default ten, or three generations if that is longer.
        resample: The first and last year whose conditions to assume, for the other covariates and
            inputs. By default, the study's.
        stage: The stage that the goal is for. By default, the one that spawns.
        population, evidence: As for `contributions`.
        draws: How many futures to simulate, at least. Every value is tried on the same ones.
        seed: The same seed gives the same futures.

    Returns:
        Its `table` has the estimate, and the 95% lower and upper, in the covariate's units. The
        interval is for what is unknown about the model's parameters. `needs` is "at least" or "at
        most"; or it is "no value" or "any value", and the estimate is NaN. least_seen and
        most_seen are the range of the data.
    """
    whole = require_fit(fit, _PLACE, converged=True, several=True)
    verdicts, fit = verdicts_of(whole, evidence, _PLACE), one_population(whole, population, _PLACE)
    study, words, lever = contents_of(fit.study), Words(fit.study), read_lever(fit, covariate)
    goal = Goal(
        *_target(study, growth, abundance, risk, threshold),
        study.followed if stage is None else match_name(stage, study.stages, "stage", _PLACE),
        horizon_of(study, horizon, f"{_PLACE}, horizon"),
        read_resample(resample, study.years, f"{_PLACE}, resample"),
    )
    fewest = max(_FEWEST_DRAWS, round(_FEWEST_IN_A_TAIL / min(goal.chance, 1 - goal.chance)))
    size = (draws := count(draws, f"{_PLACE}, draws", fewest)) * goal.horizon * len(study.stages)
    limits.require_at_most(
        size, limits.PROJECTED_STATES, "projected abundances", _PLACE, "Use fewer draws."
    )
    each, refused = of_each(
        fit, partial(requirement, lever=lever, goal=goal, draws=draws, seed=seed)
    )
    label, unit = words.measure(lever.name)
    if lever.kind == SHARE:
        label, unit = "the harvest rate" + f" for {label}" * (len(catches(fit.study)) > 1), ""
    name = words.stage(goal.stage)

    def sentences(own: Requirement) -> list[str]:
        form = percent if lever.kind == SHARE else in_units(unit, own.seen.to_numpy())
        return _sentences(own, _aim(own.goal, study, name), label, form)

    said = of_populations({n: [" ".join(sentences(own))] for n, own in each.items()}, refused)
    acting = (n for n in fit.effects if not study.design.effects[n].survey)
    reading = [
        n for n in acting if lever.kind == COVARIATE and lever.name in study.design.sources(n)
    ]
    said += resting_on(reading, verdicts, words)
    notes = of_populations({n: own.notes for n, own in each.items()}, {})
    notes += assumed(fit, words, held=lever.sources)
    table = joined(fit, {n: _row(own, lever) for n, own in each.items()}, refused)
    title, scale = capital(label) + f" ({unit})" * bool(unit), PERCENT if lever.sources else PLAIN
    chart: Response | list[Intervals]
    if study.members:
        chart = across_populations(title, table, scale)
    else:
        own = each[""]
        marked, outcome = (own.value, own.lower, own.upper), _outcome(own.goal, study, name)
        chart = Response(
            outcome, title, own.curve, marked, own.seen.to_numpy(), own.goal.level, scale
        )
    return Value(whole, said, table, notes, _PLACE, table.reset_index(), chart)
