"""What a report says of several populations that it would not say of one."""

import numpy as np
import pandas as pd

from maunderderiso.errors import listing
from maunderderiso.lifecycle.analysis.scenarios.impact import Impact
from maunderderiso.lifecycle.fitted.fit import Fit, pooled_of
from maunderderiso.lifecycle.model.kinds import BETWEEN, EFFECT, INITIAL, SYNCHRONY
from maunderderiso.lifecycle.model.sharing import effect_rules
from maunderderiso.lifecycle.report.last_seen import while_observed
from maunderderiso.lifecycle.report.mean_effects import by_group, entries_of, groups_of
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.pooling import GROUPED, POPULATION, SEPARATE, SHARED, VARYING
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.optimize.uncertainty import Z95
from maunderderiso.reporting.display import change_text, ranged, rounded

_RULES = {
    SHARED: "All the populations shared {}.",
    VARYING: "We let {} vary between populations, as normal random effects on the scale of "
    "estimation.",
    GROUPED: "We let {} vary between populations about a mean for each group, as normal random "
    "effects on the scale of estimation.",
    SEPARATE: "We estimated {} separately for each population.",
}


def change(logs: pd.Series) -> str:
    estimate, lower, upper = np.exp(logs.clip(-50, 50))
    return ranged(estimate, lower, upper, change_text)


def in_groups(fit: Fit, name: str, words: Words, limits: pd.DataFrame) -> str:
    """A finding for an effect that has a mean in each group. Their own mean could hide them."""
    each = by_group(fit, name, limits)
    sizes = (f"{change(words.changes(*own).T[name])} in {group}" for group, own in each.items())
    what = words.acts_on(name, fit.model.density)[0]
    return f"{words.opening(name)}: a change in {what} of {listing(sizes, len(each))}"


def variation(fit: Fit, name: str, words: Words) -> str:
    """A sentence to follow an effect's finding."""
    rule = entries_of(fit, name)[0].rule
    if rule == SHARED:
        return "It is taken to be the same in every population."
    if rule == SEPARATE:
        return "That is the mean of the populations' separate estimates."
    within = " within a group" * bool(groups_of(fit, name))
    if not (between := fit.parameters["natural"][BETWEEN.name(name)]) > 0:
        return f"The data show no difference between the populations{within}."
    reach = Z95 * between * abs(words.rise(name).step)
    mean = 0.0 if within else words.changes(*by_group(fit, name)[""])["estimate"][name]
    low, high = (change_text(np.exp(min(mean + side, 50))) for side in (-reach, reach))
    if within:
        return f"Within a group, populations differ from its mean by roughly {low} to {high}."
    return f"That is the mean. Between populations it varies from roughly {low} to {high}."


def where_tested(fit: Fit, name: str) -> str:
    """The test of evidence gives one size for an effect that has several."""
    if not fit.study.populations:
        return ""
    pool = pooled_of(fit)
    rule = effect_rules(pool.prepared, pool.spec)[pool.prepared.effect_names.index(name)]
    unit = {GROUPED: "group", SEPARATE: "population"}.get(rule)
    return f", in the {unit} where it is clearest" if unit else ""


def synchrony(fit: Fit, words: Words) -> list[str]:
    said, table = [], fit.parameters[["natural", "natural_lower", "natural_upper"]]
    for stage in fit.model.synchronous:
        c, lower, upper = table.loc[SYNCHRONY.name(stage)].to_numpy(float)
        said.append(
            f"From {words.transition(stage)}, the populations share good and bad years, with a "
            f"correlation of {ranged(round(c, 2), round(lower, 2), round(upper, 2))}."
            if c > 0
            else f"From {words.transition(stage)}, the data show no good or bad years in common."
        )
    return said


def cautions(fit: Fit, *, screened: bool) -> list[str]:
    """If a search has `screened` the error processes, it has already tried synchrony."""
    apart = (
        "This model takes the populations' good and bad years to be independent. If they are "
        "shared, its intervals are too short. Name the stage under 'synchronous' to find out."
    )
    return [apart] * (not (fit.model.synchronous or screened))


def impact_sizes(result: Impact) -> tuple[str, str]:
    """Of the median population and the extremes: in a typical year, and in each one's last."""
    table = while_observed(result.fit, result.table)
    table = table[table["stage"] == contents_of(result.fit.study).followed]
    each = table.groupby(POPULATION, sort=False)["ratio"]
    some = f", in {listing(table[POPULATION].unique(), 4)}"
    typical, latest = (
        rounded(own.median())
        + f", with extremes of {rounded(own.min())} and {rounded(own.max())}" * (len(own) > 1)
        + some * (len(own) < len(result.fit.study.populations))
        for own in (each.median(), each.last())
    )
    return typical, latest


def methods(fit: Fit, words: Words) -> list[str]:
    study, named = contents_of(fit.study), dict[str, list[str]]()
    effects: dict[str, list[str]] = {}
    for parameter, _, _, rule, free, _ in pooled_of(fit).reporter.entries:
        if free and parameter.kind not in (BETWEEN, INITIAL, SYNCHRONY):
            name = parameter._replace(whose="").natural_name
            own = (effects if parameter.kind is EFFECT else named).setdefault(rule, [])
            own += [name] * (name not in own)
    for rule, own in effects.items():
        named.setdefault(rule, []).append(
            f"the effect{'s' * (len(own) > 1)} of {words.effects(own)}"
        )
    normalized = any(effect.scaling == "normalize" for effect in study.design.effects.values())
    return [
        f"We fitted {len(study.members)} populations together, each from its own first year.",
        *(_RULES[rule].format(listing(own, len(own))) for rule, own in named.items()),
        "An effect's range between populations is 1.96 of its estimated standard deviations to "
        "each side of the mean." * bool({VARYING, GROUPED} & set(effects)),
        "Each population's b was divided by its stated size."
        * bool(fit.model.density and (study.about["size"] != 1).any()),
        "Normalised covariates were centred within each population, and divided by their pooled "
        "standard deviation." * normalized,
    ]
