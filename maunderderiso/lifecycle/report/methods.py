"""The methods paragraph, written from what was run."""

from collections.abc import Mapping

from covariates.shapes import YEAR
from maunderderiso.errors import code_of, listing
from maunderderiso.lifecycle.analysis.checks.diagnose import ERROR_OF, NOT_CHECKED, Diagnostics
from maunderderiso.lifecycle.analysis.checks.hindcast import Hindcast
from maunderderiso.lifecycle.analysis.choice.average import Average
from maunderderiso.lifecycle.analysis.choice.bootstrap import Bootstrap
from maunderderiso.lifecycle.analysis.choice.chance import Limit
from maunderderiso.lifecycle.analysis.choice.evidence import Evidence
from maunderderiso.lifecycle.analysis.scenarios.scenario_set import ScenarioSet
from maunderderiso.lifecycle.analysis.search.selection_result import Selection
from maunderderiso.lifecycle.analysis.uncertainty.intervals import PARAMETERS
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.report import population_words
from maunderderiso.lifecycle.report.extras import Extras
from maunderderiso.lifecycle.report.harvest import Equilibria
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.contents import GAUSS_NEWTON, LAPLACE, Contents
from maunderderiso.lifecycle.study.processes import PROCESS_WORDS, Processes
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.lifecycle.study.surveys import form_of
from maunderderiso.reporting.display import counted
from selection.step_down import LEVEL

_APPROXIMATIONS = {
    LAPLACE: "the Laplace approximation",
    GAUSS_NEWTON: "a Gauss-Newton approximation, which takes their curvature at the mode from the "
    "observations' expected information",
}


def _by_spread(study: Contents, surveys: list[str]) -> dict[str, list[str]]:
    """By the word for their error's size. A Student-t's scale is not its standard deviation."""
    found: dict[str, list[str]] = {}
    for name in surveys:
        word = "scale" if study.surveys[name].error == "student" else "standard deviation"
        found.setdefault(word, []).append(name)
    return found


def _model(fit: Fit, words: Words) -> list[str]:
    study, model = contents_of(fit.study), fit.model
    seen = listing(
        [
            of + words.stage(stage)
            for of, table in (("", study.abundances), ("the survival of ", study.survivals))
            for stage in study.stages
            if stage in set(table["stage"])
        ]
    )
    crowded = [
        f"{words.stage(stage)} were crowded by {words.stage(study.graph.crowder_of(stage))}"
        for stage in model.density
        if study.graph.crowder_of(stage) != stage
    ]
    # A b that varies between populations is not linear in its random effect.
    exact = study.is_brood_table and not study.members
    counts = sum(map(len, study.compositions))
    forms = listing(sorted({form_of(survey).words for survey in study.surveys.values()}))
    extra = [name for name, survey in study.surveys.items() if survey.extra_sd == "estimate"]
    stated = [name for name, s in study.surveys.items() if name not in extra and s.extra_sd]
    spreads = [
        f"a {word} estimated for {listing(n)}" for word, n in _by_spread(study, extra).items()
    ]
    scaled = [name for name, survey in study.surveys.items() if survey.catchability == "estimate"]

    def named(name: str) -> str:
        return f"the coefficient of log survival for {name}" if words.is_turned(name) else name

    held = [f"{named(name)} at {value:g}" for name, value in model.fixed.items()]
    priors = [f"{named(name)} (mean {m:g}, sd {sd:g})" for name, (m, sd) in model.priors.items()]
    return [
        "We fitted the multi-stage state-space life-cycle model of Maunder and Deriso (2011)"
        + ", extended to a life cycle that spans years,"
        * (not (study.graph.is_chain or study.is_brood_table))
        + f" to {counted(len(study.indices), 'observation')} of {seen} from "
        f"{counted(len(study.surveys), 'survey')}, {study.years[0]}–{study.years[-1]}"
        + f", and to {counted(counts, 'multinomial sample')} of composition" * bool(counts)
        + ".",
        "The data were a brood table, so the model is a regression of log recruits per spawner"
        f"{', and its likelihood is exact' * exact}." * study.is_brood_table,
        f"Observation errors were {forms}" + f", with {listing(spreads)}" * bool(extra) + ".",
        *(
            f"We assumed an extra {word} of "
            f"{listing(f'{study.surveys[name].extra_sd:g} for {name}' for name in names)}."
            for word, names in _by_spread(study, stated).items()
        ),
        f"Catchability was estimated for {listing(scaled)}." * bool(scaled),
        f"The numbers of {listing(map(words.stage, study.inputs))} were taken as known."
        * bool(study.inputs),
        f"In the model, {listing(crowded)}." * bool(crowded),
        "Process errors were lognormal"
        + f", and were integrated out by {_APPROXIMATIONS[fit.approximation]}" * (not exact)
        + ".",
        f"Parameters were estimated by maximum {'penalised ' * bool(priors)}marginal likelihood"
        + f", with normal priors on {listing(priors)}" * bool(priors)
        + ".",
        f"We fixed {listing(held)}." * bool(held),
        "An estimated knot was chosen among its covariate's values from the 15th to the 85th "
        "percentile, was counted as a parameter, and has a profile likelihood interval (with a "
        "critical ratio of 3.84 for a hinge and 7.35 for a step)." * bool(study.design.knotted),
    ]


def _search(selection: Selection, words: Words) -> list[str]:
    rules, models, study = selection.settings, selection.models, contents_of(selection.study)
    stepwise, tried = rules["method"] == "stepwise", len(study.design.effects) - len(study.forced)
    how = (
        f"two at a time, until a step's best model was more than {rules['stop_delta']:g} above the "
        "lowest AICc or none was left"
        + f", or after {rules['max_steps']} steps"
        * bool(rules.get("max_steps"))
        if stepwise
        else "in every subset, by branch and bound"
    )
    screened = len(selection.density)
    failed = sum(int((~table["converged"]).sum()) for table in (models, selection.density))
    processes = (
        "autocorrelation, drift and synchrony" if study.members else "autocorrelation and drift"
    )
    return [
        "Models were compared by AICc (Burnham and Anderson 2002).",
        f"We first fitted {counted(screened, 'combination')} of density dependence"
        f"{f', {processes}' * bool(rules.get('memory'))}." * bool(screened),
        f"Under {counted(len(selection.scenarios), 'form')} of density dependence, we searched "
        f"{counted(tried, 'candidate effect')} {how}." * bool(tried),
        f"Every model held {words.effects(study.forced)}." * bool(study.forced),
        f"The search fitted {counted(len(models), 'model')}. We excluded models that did not "
        f"converge ({failed:,} in all), those in which "
        f"{'a newly added' if stepwise else 'any'} coefficient had the wrong sign, and those with "
        f"a steepness h(0.05) above {rules['max_steepness']:g}.",
    ]


def _chosen(fit: Fit, title: str, words: Words) -> list[str]:
    model = fit.model
    runs = ", ".join(
        f"{PROCESS_WORDS[key].methods} from {' and from '.join(map(words.transition, stages))}"
        for key, stages in Processes.of(model).named()
        if stages
    )
    density = f"density dependence ({words.density(model.density)})"
    return [
        f"The {title} model had {density if model.density else 'no density dependence'}"
        + f", {runs}," * bool(runs)
        + f" and {counted(len(fit.effects), 'covariate effect')} ({fit.k} parameters, AICc "
        f"{fit.aicc:.2f}).",
        "Its fit did NOT CONVERGE." * (not fit.converged),
    ]


def _further(result: object) -> str:
    if isinstance(result, Evidence):
        memory = ", with autocorrelated process errors" * (
            Limit.NO_ROOM_FOR_MEMORY not in map(code_of, result.notes)
        )
        slow = " Each was tested beside a trend, and beside the best-fitting step in time." * (
            Limit.NO_ROOM_FOR_TREND not in map(code_of, result.notes)
        )
        if result.fit.study.populations:
            memory = f"{memory or ', with process errors'} that the populations partly share"
        return (
            "To allow for the search, the likelihood ratio of each candidate that could be added "
            "was compared with the largest among all candidates in data simulated without "
            f"it{memory} ({counted(result.simulations, 'simulation')} in all), in a step-down test "
            f"after Westfall and Young (1993).{slow} We call an effect established if its adjusted "
            f"p is under {LEVEL:g}, and suggested if it is otherwise in the model. Density "
            "dependence was tested likewise, over the stages and two curves at each."
        )
    if isinstance(result, Hindcast):
        return (
            f"The {'search' if result.searched else 'fit'} was repeated on the data up to each of "
            f"{counted(len(result.models), 'past year')}, and its forecasts of the indices that "
            "followed were scored, with the covariates of those years taken as known."
        )
    if isinstance(result, Diagnostics):
        proper = tuple(ERROR_OF.values())
        made = result.table["check"][result.table["verdict"] != NOT_CHECKED]
        checks = (c if c.startswith(proper) else c.lower() for c in made)
        return f"The checks of the fit were: {listing(checks)}."
    if isinstance(result, Average):
        return (
            f"Estimates were also averaged over {counted(len(result.fits), 'model')} by Akaike "
            "weight."
        )
    if isinstance(result, Bootstrap):
        return f"The search was repeated on {counted(len(result.repeats), 'simulated data set')}."
    return "Future abundance was simulated from the fit."


def methods(
    fits: Mapping[str, Fit],
    scenarios: ScenarioSet,
    settled: Equilibria,
    selection: Selection | None,
    extras: Extras,
) -> list[str]:
    title, fit = next(iter(fits.items()))
    words, better = Words(fit.study), extras.calibrated.of(fit, PARAMETERS)
    effects = contents_of(fit.study).design.effects
    refits = "" if better is None else f" of {better['replicates'].iloc[0]:,} refits"
    return [
        *_model(fit, words),
        *(population_words.methods(fit, words) if fit.study.populations else []),
        *(_search(selection, words) if selection else []),
        *_chosen(fit, title, words),
        *map(_further, extras.others),
        "Intervals are 95% Wald intervals, by the delta method for derived quantities, and take "
        "the model as given.",
        f"Those marked as calibrated are from a studentised parametric bootstrap{refits}."
        * bool(extras.calibrated),
        f"We also profiled the likelihood of {counted(len(extras.profiles), 'parameter')}."
        * bool(extras.profiles),
        "For impact analysis, the fitted population was run again with the same process errors "
        f"{'and drift ' * bool(fit.model.drifting)}under each scenario." * bool(scenarios.impacts),
        "Equilibria and maximum sustainable yield are for mean covariates and no process error."
        * bool(settled.tables),
        "In those, an effect of the year is as it was in the last year."
        * bool(settled.tables and any(effects[name].source == YEAR for name in fit.effects)),
    ]
