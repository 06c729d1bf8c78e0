"""Why did the population change?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from maunderderiso.errors import listing, match_name
from maunderderiso.lifecycle.analysis.answers import sources
from maunderderiso.lifecycle.analysis.answers.sources import UNDER_WAY, Division, Source, divided
from maunderderiso.lifecycle.analysis.choice.evidence import Evidence
from maunderderiso.lifecycle.analysis.scenarios.each_population import (
    joined,
    of_each,
    one_population,
)
from maunderderiso.lifecycle.fitted.fit import Fit, require_fit
from maunderderiso.lifecycle.report.answers.answer import (
    LIMITS,
    Answer,
    Intervals,
    of_populations,
    resting_on,
    tabled,
    verdicts_of,
    with_limits,
)
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.pooling import POPULATION
from maunderderiso.lifecycle.study.spawning import brood_stages
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.optimize.uncertainty import Z95
from maunderderiso.reporting.display import capital, change_text, percent, ranged, rounded

_PLACE, _MOST_NAMED = "contributions", 3
# A change in log abundance that rounds to nothing.
_NIL = 5e-4


@dataclass(frozen=True, repr=False, eq=False)
class Contributions(Answer):
    """What `contributions` found.

    Attributes:
        by_stage: The rows of `table`, summed by the stage that they act on or leave.
        total: The whole change, which the rows add up to, as one row.
    """

    by_stage: pd.DataFrame
    total: pd.DataFrame


def _summed(found: Division, groups: Sequence[str], index: str) -> pd.DataFrame:
    """The sources that have the same name among `groups` are added together."""
    names = list(dict.fromkeys(groups))
    weights = 1.0 * (np.array(groups) == np.array(names)[:, None])
    estimate = weights @ found.estimate
    se = np.sqrt(np.maximum(np.diag(weights @ found.covariance @ weights.T), 0.0))
    columns = {"estimate": estimate, "lower": estimate - Z95 * se, "upper": estimate + Z95 * se}
    return pd.DataFrame(columns | {"se": se}, pd.Index(names, name=index))


def _by_source(found: Division, verdicts: Mapping[str, str]) -> pd.DataFrame:
    return _summed(found, [own.name for own in found.sources], "source").assign(
        kind=[own.kind for own in found.sources],
        stage=[own.stage for own in found.sources],
        verdict=[tabled(verdicts, own.effect) for own in found.sources],
    )


def _by_stage(found: Division, stages: Sequence[str]) -> pd.DataFrame:
    table = _summed(found, [own.stage or UNDER_WAY for own in found.sources], "stage")
    return table.loc[[name for name in (*stages, UNDER_WAY) if name in table.index]]


def _total(found: Division) -> pd.DataFrame:
    before, after = map(sources.period, found.periods)
    table = _summed(found, ["total"] * len(found.sources), "source")
    return table.assign(before=before, after=after)


def _label(source: Source, words: Words, *, quoted: bool = False) -> str:
    if source.effect:
        return words.effects([source.effect]) if quoted else words.effect(source.effect)
    if source.kind in (sources.DRIFT, sources.UNEXPLAINED):
        lead = "drift in productivity" if source.kind == sources.DRIFT else "unexplained variation"
        return f"{lead} from {words.transition(source.stage)}"
    stage = words.stage(source.stage)
    return {
        sources.HARVEST: f"the harvest of {stage}",
        sources.SHARES: f"how {stage} divide",
        sources.INPUT: f"the number of {stage}",
        UNDER_WAY: "what was already under way",
    }[source.kind]


def _factor(logs: Sequence[float]) -> str:
    estimate, lower, upper = np.exp(np.clip(logs, -50, 50))
    return with_limits(estimate, lower, upper, change_text)


def _whole(found: Division, stage: str) -> str:
    change, *ends, _, before, after = _total(found).iloc[0]
    if ends[0] < 0 < ends[1]:
        how = f"changed by {_factor([change, *ends])}, which may be no change at all"
    elif change < 0:
        fall, most, least = -np.expm1([change, *ends])
        how = f"fell by {ranged(fall, least, most, percent)}"
    else:
        how = f"rose to {ranged(*np.exp([change, *ends]).tolist())} times as many"
    return f"From {before} to {after}, {stage} {how}."


def _causes(found: Division, words: Words) -> tuple[list[str], list[Source]]:
    """The sentences, and the sources that they name."""
    table, sign = _by_source(found, {}), 1 if found.estimate.sum() > 0 else -1
    ranked = np.argsort(-sign * found.estimate)
    most = [at for at in ranked[:_MOST_NAMED] if sign * found.estimate[at] > _NIL]
    sure = (table["lower"] * table["upper"] > 0).to_numpy()
    against = [at for at in ranked[::-1][:1] if sure[at] and -sign * found.estimate[at] > _NIL]

    leads = ["The largest part of the change is", "Next is", "Then comes"][: len(most)]
    leads += ["On the other side is"] * len(against)
    sizes = [_factor(row) for row in table[LIMITS].to_numpy()]
    said = [
        f"{lead} {_label(found.sources[at], words, quoted=True)}: {sizes[at]}."
        for lead, at in zip(leads, most + against, strict=True)
    ]
    if most and not sure[most].any():
        said.append("The data cannot say that any one of those mattered.")
    return said, [found.sources[at] for at in (*most, *against)]


def _where(found: Division, words: Words, stages: Sequence[str]) -> list[str]:
    table = _by_stage(found, stages).drop(index=UNDER_WAY)
    top = (np.sign(found.estimate.sum()) * table["estimate"]).idxmax()
    size = _factor(table[LIMITS].loc[top].tolist())
    said = f"By stage, the largest part comes from what acts on {words.stage(str(top))}: {size}."
    return [said] * bool(len(table) > 1 and table["lower"][top] * table["upper"][top] > 0)


def _among(each: Mapping[str, Division], words: Words, stage: str) -> list[str]:
    totals = np.array([own.estimate.sum() for own in each.values()])
    first = next(iter(each.values()))
    largest = pd.Series(
        [
            _label(first.sources[int(np.argmax(np.sign(t) * own.estimate))], words)
            for t, own in zip(totals, each.values(), strict=True)
        ]
    ).value_counts()
    periods = {tuple(_total(own)[["before", "after"]].iloc[0]) for own in each.values()}
    when = (
        "From {} to {}".format(*min(periods))
        if len(periods) == 1
        else "From each one's earlier years to its later ones"
    )
    return [
        f"{when}, {stage} fell in {(totals < 0).sum()} of {len(totals)} populations. In the median "
        f"one they ended at {rounded(float(np.exp(np.median(totals))))} times as many.",
        "The largest part of the change is: "
        + "; ".join(f"{label} in {number}" for label, number in largest.items())
        + ".",
    ]


def stages_shown(found: Contributions) -> pd.DataFrame:
    """`by_stage` in words. It is empty if there is only one stage to show."""
    words, table = Words(found.fit.study), found.by_stage.drop(index=UNDER_WAY)
    columns = {
        "Summed by stage": [capital(words.stage(stage)) for stage in table.index],
        "Change (95% interval)": [_factor(row) for row in table[LIMITS].to_numpy()],
    }
    return pd.DataFrame(columns)[: len(table) * (len(table) > 1)]


def contributions(
    fit: Fit,
    before: Sequence[int] | None = None,
    after: Sequence[int] | None = None,
    *,
    stage: str | None = None,
    population: str | None = None,
    evidence: Evidence | None = None,
) -> Contributions:
    """Why did it decline? Divide the change in mean log abundance among its sources.

    Each source is compared with its own mean in the earlier period. Where sources interact, as
    they do through crowding, each gets its Shapley value, so the rows add up exactly.

    Args:
        fit: A converged fit.
        before: The first and last year of the earlier period. By default, the first third of the
            years, up to ten.
        after: The same for the later period. By default, the last such years.
        stage: The stage whose change is divided. By default, the one that spawns.
        population: In a study of several, the one to answer for. By default, each.
        evidence: What `evidence` returned, so that the answer can say which effects are only
            suggested. Without it, it says that they were not tested.

    Returns:
        Its `table` is by source: estimate, the 95% lower and upper, and se, all as changes in log
        abundance; then the source's kind, stage and verdict. An effect's row has its name. The
        others are "harvest: STAGE", "shares: STAGE", "input: STAGE", "drift: STAGE" and
        "unexplained: STAGE", and last "already under way", which is the change with every source
        at its earlier mean.
    """
    whole = require_fit(fit, _PLACE, converged=True, several=True)
    verdicts, fit = verdicts_of(whole, evidence, _PLACE), one_population(whole, population, _PLACE)
    study, words = contents_of(fit.study), Words(fit.study)
    stage = study.followed if stage is None else match_name(stage, study.stages, "stage", _PLACE)
    each, refused = of_each(fit, partial(divided, stage=stage, before=before, after=after))
    table, by_stage, total = (
        joined(fit, {name: make(own) for name, own in each.items()}, refused)
        for make in (
            partial(_by_source, verdicts=verdicts),
            partial(_by_stage, stages=study.stages),
            _total,
        )
    )
    first, name = next(iter(each.values())), words.stage(stage)
    if study.members:
        said, named = _among(each, words, name), first.sources
    else:
        causes, named = _causes(first, words)
        said = [_whole(first, name), *causes, *_where(first, words, study.stages)]
    said += resting_on((own.effect for own in named if own.effect), verdicts, words)
    labels = {
        own.name: words.effect(own.effect) or capital(_label(own, words)) for own in first.sources
    }
    shown = pd.DataFrame(
        {
            POPULATION: table.get(POPULATION, pd.Series("", table.index)),
            "source": table.index.map(labels),
            f"Change in {name} (95% interval)": [_factor(row) for row in table[LIMITS].to_numpy()],
            "verdict": table["verdict"],
        }
    ).drop(columns=[POPULATION] * (not study.members))
    notes = [
        "Each part compares a source with its own mean in the earlier years. The parts multiply "
        "together to give the whole change.",
        *["Each brood stands alone here, so its spawners count as a source."]
        * bool(brood_stages(study.graph)),
        *[
            f"With some sources at their earlier means, {listing(filter(None, capped), 4) or name} "
            "would have been too few for the removals, which take 99% of them instead."
            for capped in [[n for n, own in each.items() if own.capped]]
            if capped
        ],
        *(of_populations(dict.fromkeys(each, ()), refused)),
    ]
    drawn = pd.concat([table.rename(index=labels), total.rename(index={"total": "Whole change"})])
    chart = [Intervals(f"Change in {name}", drawn)]
    return Contributions(whole, said, table, notes, _PLACE, shown, chart, by_stage, total)
