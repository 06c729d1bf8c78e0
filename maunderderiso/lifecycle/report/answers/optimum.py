"""Is there a best value, or a threshold?"""

import numpy as np
import pandas as pd

from covariates.shapes import STEP, YEAR
from maunderderiso.lifecycle.analysis.answers.turning_point import (
    BEST,
    THRESHOLD,
    WORST,
    TurningPoint,
    curved_effect,
    turning_point,
)
from maunderderiso.lifecycle.analysis.choice.evidence import Evidence
from maunderderiso.lifecycle.analysis.scenarios.each_population import (
    joined,
    of_each,
    one_population,
)
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of, require_fit
from maunderderiso.lifecycle.report.answers.answer import (
    Intervals,
    Response,
    Value,
    across_populations,
    in_units,
    of_populations,
    resting_on,
    verdicts_of,
    with_limits,
)
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting.display import capital

_PLACE = "optimum"


def _row(found: TurningPoint, covariate: str) -> pd.DataFrame:
    """The bottom of a curve is never given as its best value."""
    limits = [found.value, found.lower, found.upper]
    if found.kind == WORST:
        limits = [np.nan, *([-np.inf, np.inf] if found.may_be_straight else [np.nan] * 2)]
    row = dict(zip(("estimate", "lower", "upper"), limits, strict=True))
    row |= {"worst": found.value if found.kind == WORST else np.nan}
    row |= {"least_seen": found.seen.min(), "most_seen": found.seen.max()}
    return pd.DataFrame(row | {"kind": found.kind}, pd.Index([covariate], name="covariate"))


def _sentences(fit: Fit, found: TurningPoint, words: Words) -> list[str]:
    effect = contents_of(fit.study).design.effects[found.main]
    label, unit = words.measure(effect.source)
    form = "{:.0f}".format if effect.source == YEAR else in_units(unit, found.seen)
    value, place = with_limits(found.value, found.lower, found.upper, form), words.place(found.main)
    low, high = found.seen.min(), found.seen.max()
    if found.kind == THRESHOLD:
        assert effect.shape is not None
        size = words.sizes(fit.parameters.loc[[found.main]]).iloc[0]
        turn = "jumps" if effect.shape.form == STEP else "bends"
        said = [
            f"For {place}, the effect of {label} {turn} at a threshold of {value}.",
            f"{words.finding(found.main, fit.model.density, size)}"
            + ", beyond what it does on both sides" * (len(found.effects) > 1)
            + ".",
        ]
        if np.isnan(found.lower):
            said.append(
                "That threshold was stated, and not estimated, so it has no interval. To test it, "
                "write estimate in its place among the candidates."
            )
        return said
    said = [
        f"For {place}, the best value of {label} is {value}."
        if found.kind == BEST
        else f"For {place}, {label} has no best value. The curve turns upwards, and is at its "
        f"worst at {value}."
    ]
    if found.may_be_straight:
        said.append("The data cannot rule out a straight line, which has no turning point.")
    if not low <= found.value <= high:
        said.append(
            f"That is outside the data, which run from {form(low)} to {form(high)}. Within them "
            "the curve does not turn, so do not rely on the value."
        )
    return said


def optimum(
    fit: Fit,
    covariate: str,
    *,
    population: str | None = None,
    evidence: Evidence | None = None,
) -> Value:
    """Is there a best value, or a threshold? Find the top of a square, or the knot of a hinge.

    It is for the one transition that the effect acts on, with other covariates at their means.

    Args:
        fit: A converged fit that holds a square, a hinge or a step of the covariate.
        covariate: Its name; or an effect's, if it has several such curves.
        population, evidence: As for `contributions`.

    Returns:
        Its `table` has the estimate, and the 95% lower and upper, in the covariate's units. They
        are Fieller's limits for a square, and a profile's for a knot. `kind` is "best",
        "threshold" or "worst". A curve that turns upwards has no estimate, and its lowest point is
        in `worst`. least_seen and most_seen are the range of the data.

    Raises:
        StudyError: If the model has no such curve.
    """
    whole = require_fit(fit, _PLACE, converged=True, several=True)
    verdicts, fit = verdicts_of(whole, evidence, _PLACE), one_population(whole, population, _PLACE)
    design, words, main = (
        contents_of(fit.study).design,
        Words(fit.study),
        curved_effect(fit, covariate),
    )

    def answered(own: Fit) -> tuple[TurningPoint, list[str]]:
        found = turning_point(own, main)
        return found, _sentences(own, found, Words(own.study))

    each, refused = of_each(fit, answered)
    source, (first, _) = design.effects[main].source, next(iter(each.values()))
    table = joined(fit, {name: _row(own, source) for name, (own, _) in each.items()}, refused)
    said = of_populations({name: own for name, (_, own) in each.items()}, refused)
    said += resting_on(first.effects, verdicts, words)
    others = [n for n in fit.effects if source in design.sources(n) and n not in first.effects]
    notes = [
        f"{words.effects(others)} also read{'s' * (len(others) == 1)} this covariate, so the best "
        "value for the whole life cycle may differ."
    ] * bool(others)
    notes += ["Any covariate that it interacts with is at its mean."] * any(
        len(set(design.effects[name].main_effects)) > 1 for name in first.effects
    )
    label, unit = words.measure(source)
    title: str = capital(label) + f" ({unit})" * bool(unit)
    chart: Response | list[Intervals]
    if fit.study.populations:
        chart = across_populations(title, table)
    else:
        if knot := estimates_of(fit).knot_intervals().get(main):
            notes += knot.problems
        marked = first.value, first.lower, first.upper
        chart = Response(
            f"Change from {words.place(main)}", title, first.response, marked, first.seen
        )
    return Value(
        whole, said, table, notes, _PLACE, table.dropna(axis=1, how="all").reset_index(), chart
    )
