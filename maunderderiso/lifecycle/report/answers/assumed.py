"""What an answer about the future takes for granted, besides its covariates."""

from collections.abc import Collection

from maunderderiso.errors import listing
from maunderderiso.lifecycle.analysis.answers.levers import SHARE, Lever, recorded
from maunderderiso.lifecycle.analysis.answers.sources import period
from maunderderiso.lifecycle.analysis.scenarios.scenario_set import catches
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting.display import percent

_LAST_YEARS = 5


def _lately(fit: Fit, harvest: Lever) -> str:
    if fit.study.populations:
        return ""
    rates = recorded(fit, harvest)
    last = rates.iloc[-_LAST_YEARS:]
    return (
        f" Its rate averaged {percent(rates.mean())}, and {percent(last.mean())} in "
        f"{period(last.index.tolist())}."
    )


def assumed(fit: Fit, words: Words, held: Collection[str] = ()) -> list[str]:
    """`held` are the stages whose harvest the answer sets."""
    study = contents_of(fit.study)
    drifting = listing(map(words.transition, fit.model.drifting))
    said = [
        f"Unless it is set, the harvest of {words.stage(stage)} is like those of the whole study, "
        "whichever years the covariates are drawn from."
        + _lately(fit, Lever(SHARE, catch, tuple(own)))
        for catch, own in catches(fit.study).items()
        for stage in own[:1]
        if stage not in held
    ]
    said += [f"Productivity from {drifting} drifts on from its last level."] * bool(drifting)
    knots = words.effects(name for name in fit.effects if name in study.design.knotted)
    return said + [f"The threshold of {knots} is taken as known, so this is too sure."] * bool(
        knots
    )
