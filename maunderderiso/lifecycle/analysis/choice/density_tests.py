"""Density dependence at each stage against chance, allowing for the choice of stage and curve."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from maunderderiso.lifecycle.analysis.choice.chance import Chance, Null
from maunderderiso.lifecycle.analysis.choice.effect_tests import verdicts_of
from maunderderiso.lifecycle.fitted.additions import Curves
from maunderderiso.lifecycle.model.kinds import GAMMA, B
from maunderderiso.lifecycle.study.density_forms import DENSITY_FORMS, NONE
from maunderderiso.lifecycle.study.study import contents_of
from selection.step_down import LEVEL

# A curve's ratio is mostly either tiny or huge, and few simulations then settle it.
TOTALS = (40, 100, 200, 400)
CURVES = [name for name, form in DENSITY_FORMS.items() if form.crowded and not form.estimates_gamma]
# The simulations take the fitted trends and memory for true, and so give ratios that are about a
# tenth smaller than chance really does (python -m benchmarks.rivals no-curve).
_DISCOUNT = 0.9
_COLUMNS = ["p_adjusted", "p_se", "statistic", "note"]


def assumed_curves(null: Null) -> set[str]:
    """The stages whose curve a fixed value, a prior or a capacity effect takes for granted."""
    study, spec = contents_of(null.study), null.spec
    stated = {name.partition("[")[0] for name in (*spec.fixed, *spec.priors)}
    effects = map(list(study.design.effects.values()).__getitem__, spec.effects)
    found = {stage for stage in study.graph.leaving if {B.name(stage), GAMMA.name(stage)} & stated}
    return found | {effect.from_stage for effect in effects if effect.timing == "capacity"}


def density_table(
    last: Null, density: Mapping[str, str], chance: Chance, totals: Sequence[int]
) -> pd.DataFrame:
    """From the `last` model with no curves: test the strongest, and go on as for the effects."""
    leaving, assumed, floor = contents_of(last.study).graph.leaving, assumed_curves(last), 0.0
    forms = {stage: density.get(stage, NONE) if stage in assumed else NONE for stage in leaving}
    rows: dict[str, tuple[float, float, float, str]] = dict.fromkeys(
        assumed, (np.nan, np.nan, np.nan, "not tested, as the model takes a curve for granted")
    )
    (null,) = chance.fitted(last.study, [last.spec._replace(forms=tuple(forms.values()))])
    while floor < LEVEL and (left := [s for s in leaving if s not in assumed and forms[s] == NONE]):
        tries = [tuple((forms | {stage: form}).values()) for stage in left for form in CURVES]
        fits = chance.fitted(last.study, [last.spec._replace(forms=own) for own in tries])
        gains = [own.summary.loglik - null.summary.loglik if own.sound else np.nan for own in fits]
        ratios = 2 * np.maximum(gains, 0.0)
        top = int(np.argmax(np.nan_to_num(ratios).round(4)))
        fitted = null.sound and not np.isnan(ratios[top])
        if not (
            maxima := fitted and chance.maxima(Curves, null, tries, _DISCOUNT * ratios[top], totals)
        ):
            why = "not tested, as the models with a curve or without one could not be fitted"
            rows |= dict.fromkeys(left, (1.0, 0.0, np.nan, why))
            break
        for stage, ratio in zip(
            left, np.fmax.reduce(ratios.reshape(len(left), -1), 1), strict=True
        ):
            statistic, note = (
                _DISCOUNT * np.nan_to_num(ratio),
                "its fits did NOT CONVERGE" * bool(ratio != ratio),
            )
            if not null.converged:
                note = "rough, as the model without this curve did NOT CONVERGE"
            p = max(floor, maxima.p_value(statistic))
            rows[stage] = p, maxima.standard_error(statistic), ratio, note
        floor, null = max(floor, maxima.p_value(_DISCOUNT * ratios[top])), fits[top]
        forms = dict(zip(leaving, tries[top], strict=True))
    table = pd.DataFrame([rows[s] for s in leaving], pd.Index(leaving, name="stage"), _COLUMNS)
    chosen, forced = (table.index.isin([*stages]) for stages in (density, assumed))
    table.insert(0, "verdict", verdicts_of(table["p_adjusted"], chosen, forced))
    table.insert(1, "form", [density.get(stage, NONE) for stage in leaving])
    return table
