"""How strong each finding is, against what a search of all the candidates finds by chance."""

import contextlib
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from maunderderiso.compute.resources import Cluster, Resources
from maunderderiso.compute.runtime import Device
from maunderderiso.compute.streams import count
from maunderderiso.errors import StudyError, listing
from maunderderiso.lifecycle.analysis.choice import density_tests
from maunderderiso.lifecycle.analysis.choice.chance import ESTABLISHED as ESTABLISHED
from maunderderiso.lifecycle.analysis.choice.chance import FORCED as FORCED
from maunderderiso.lifecycle.analysis.choice.chance import SUGGESTED as SUGGESTED
from maunderderiso.lifecycle.analysis.choice.chance import UNSUPPORTED as UNSUPPORTED
from maunderderiso.lifecycle.analysis.choice.chance import Chance
from maunderderiso.lifecycle.analysis.choice.effect_tests import Setting, StepDown
from maunderderiso.lifecycle.analysis.choice.rival_causes import CURVE, Rival, rivals_of
from maunderderiso.lifecycle.analysis.search.selection_result import Selection
from maunderderiso.lifecycle.fitted.additions import equations_of
from maunderderiso.lifecycle.fitted.fit import MAX_STEEPNESS, Fit, require_fit
from maunderderiso.lifecycle.fitting.dispatch import Fitter
from maunderderiso.lifecycle.model.models import Model
from maunderderiso.lifecycle.study.scenarios import density_label
from maunderderiso.lifecycle.study.study import Study, at_knots, contents_of
from maunderderiso.optimize import solver
from maunderderiso.reporting.display import Part, Summarised
from selection.step_down import TOTALS


@dataclass(frozen=True, repr=False, eq=False)
class Evidence(Summarised):
    """What `evidence` found.

    Attributes:
        fit: The model whose effects count as suggested.
        table: A row for each candidate effect.
            `verdict` is "established" if p_adjusted is under 0.05, and otherwise "suggested" if the
            effect is `in_best`. `p_adjusted` is how often a search of all the candidates would find
            something as strong if this one did nothing, and `p_se` is its Monte Carlo error.
            `statistic` and `estimate` are the likelihood ratio and the coefficient when the effect
            is added to a trend and to those that are more firmly established. `detectable` is the
            size of coefficient that this study would establish four times in five. `stand_ins` are
            the candidates that could take its place. If any knot is estimated, a column `knot` says
            where this test put it. `rivals` says what else could explain an established effect:
            "catchability" if its covariate may only change what a survey sees, and "curve" if
            another plausible density curve changes its verdict.
        notes: What limits the test.
        simulations: How many studies were simulated for the effects, over all the steps.
        density: By stage, the same test of density dependence: `verdict`, the fit's `form`,
            `p_adjusted`, `p_se`, `statistic` and `note`.
    """

    fit: Fit
    table: pd.DataFrame
    notes: list[str]
    simulations: int
    density: pd.DataFrame = field(default_factory=pd.DataFrame)
    _rivals: Mapping[str, Sequence[Rival]] = field(default_factory=dict)

    def _parts(self) -> list[Part]:
        shown = self.table[self.table["verdict"] != UNSUPPORTED].sort_values("p_adjusted")
        columns = ["verdict", "p_adjusted", "estimate", "detectable", "stand_ins", "rivals"]
        heading = f"Evidence for {self.fit.study.name}"
        return ["\n".join([heading, *verdicts(self)]), shown[columns].reset_index(), self.notes]


def about_rivals(
    result: Evidence,
    name: str,
    survey: Callable[[str], str] = "the survey '{}'".format,
    curve: Callable[[Mapping[str, str]], str] = density_label,
) -> list[str]:
    """What else could explain an effect and what data would settle it, in the caller's words."""
    return [
        f"It is not established under another plausible curve ({curve(own.density)}), where "
        f"p is {own.p:.2f}. Years of unusually high or low abundance, or outside knowledge of "
        "the habitat's capacity, would settle which curve is right."
        if own.kind == CURVE
        else f"The data cannot separate it from a change in what {survey(own.survey)} sees. "
        "A second kind of survey of that stage, or a measure of the survey's efficiency in "
        "different conditions, would settle that."
        for own in result._rivals.get(name, ())  # noqa: SLF001
    ]


def about_density(result: Evidence, stage: Callable[[str], str] = str) -> list[str]:
    """A sentence for each verdict on density dependence that some stage has."""
    said = {
        ESTABLISHED: "Density dependence is established in {}.",
        SUGGESTED: "Density dependence in {} is only suggested: a population with none would "
        "often seem to have as much.",
    }
    table = result.density
    stages = {v: [stage(s) for s in table.index if table["verdict"][s] == v] for v in said}
    return [said[v].format(listing(own, len(own))) for v, own in stages.items() if own]


def verdicts(result: Evidence) -> list[str]:
    """The findings in sentences."""
    table = result.table
    tried = int((table["verdict"] != FORCED).sum())
    established, suggested = (table.index[table["verdict"] == v] for v in (ESTABLISHED, SUGGESTED))

    def subject(names: pd.Index) -> str:
        return f"{listing(names, len(names)) or 'none'} {'are' if len(names) > 1 else 'is'}"

    found = [
        f"Of the {tried} candidate effect{'s' * (tried != 1)} tried, {subject(established)} "
        "established. An effect is established if chance and slow change with no named cause would "
        "give so strong a finding in fewer than one such search in twenty."
    ]
    if len(suggested):
        found.append(
            f"{subject(suggested)} only suggested: in the best model, but not shown to be more "
            "than chance."
        )
    for name in established:
        if others := table["stand_ins"][name].split():
            found.append(f"The data cannot tell {name} from {listing(others)}.")
        if not table["in_best"][name]:
            found.append(f"{name} is not in the best model, where other effects take its place.")
        found += [f"{name}: {said}" for said in about_rivals(result, name)]
    return found + about_density(result)


def study_as_tested(result: Evidence) -> Study:
    """With each knot where the test put it, which is what its `estimate` is for."""
    study, tested = result.fit.study, result.table.get("knot", pd.Series()).dropna()
    return at_knots(study, contents_of(study).design.knots | dict(tested))


def crowding(study: Study) -> list[str]:
    """A caution if there are too many candidates for the years."""
    effects, years = contents_of(study).design.effects.values(), len(study.years)
    if study.populations:
        return []
    most = max(
        Counter(effect.survey or effect.from_stage for effect in effects).values(), default=0
    )
    if len(effects) <= years and 2 * most <= years:
        return []
    return [
        f"{len(effects)} candidate effects are too many for {years} years. Among so many, some "
        "will fit closely by chance, and only a very large effect can be told from those. List a "
        "few that there is a reason to expect, before looking at the results."
    ]


def compile_ahead(study: Study, device: str | None) -> None:
    """The test's own program, which has memory, can be compiled while a search is still running."""
    with contextlib.suppress(StudyError):  # the search, or the test itself, will say what is wrong
        setting = Setting(study, Model())
        batch = equations_of(setting.study, setting.base).batch
        theta, _, mode = batch.start()
        solver.evaluate(batch, batch.suited(Device.choose(device, 1)), theta, mode)


def evidence(
    result: Selection | Fit,
    *,
    replicates: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    device: str | None = None,
    threads: int | None = None,
    client: Cluster | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Evidence:
    """Test every candidate effect and each stage's curve, allowing for the search.

    The strongest candidate is compared with the strongest in studies that are simulated with no
    effect, but with a trend and with runs of good and bad years. If it stands, it joins the model,
    and the rest are tested again in the same way. Each that stands is then set against its rivals.

    Args:
        result: What `select` returned, or a fit. It gives the density forms.
        replicates: How many studies to simulate at each step. By default there are from 100 to
            1,000, as many as it takes to tell whether the strongest candidate is established.
        seed: The same seed gives the same table, wherever it runs.
        progress, device, threads, client, checkpoint: As for `fit_many`.
    """
    best = require_fit(
        result.best if isinstance(result, Selection) else result,
        "evidence",
        converged=True,
        several=True,
    )
    # Each simulation of several populations is slow, so a doubtful p is settled less finely.
    usual = TOTALS[: 3 if best.study.populations else None]
    totals = None if replicates is None else (count(replicates, "replicates", 20),)
    resources = Resources(device, None, threads, client, checkpoint, progress).following(
        best.device
    )
    named, steepest = [*best.study.scenarios.values()], MAX_STEEPNESS
    if isinstance(result, Selection):
        named, steepest = [*named, *result.scenarios.values()], result.settings["max_steepness"]
    with resources.bar(None, "Weighing the evidence", "studies") as bar:
        chance = Chance(Fitter(best.study, resources), seed, bar)
        (test := StepDown(best.study, best.model, chance, totals or usual)).run()
        rivals, simulated = rivals_of(test, named, steepest), chance.simulated
        density = density_tests.density_table(
            test.last, best.model.density, chance, totals or density_tests.TOTALS
        )
    table = test.table()
    table["rivals"] = [" ".join(own.kind for own in rivals.get(name, ())) for name in table.index]
    notes = crowding(best.study) + test.notes + chance.notes()
    return Evidence(best, table, notes, simulated, density, rivals)
