"""The report: findings first, then the evidence."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from covariates.shapes import knot_name
from maunderderiso.errors import StudyError, spans
from maunderderiso.lifecycle.analysis.scenarios.scenario_set import ScenarioSet
from maunderderiso.lifecycle.analysis.search.selection_result import Selection
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.report import effect_plots, findings, plots
from maunderderiso.lifecycle.report.calibrated import Calibrated
from maunderderiso.lifecycle.report.cautions import cautions
from maunderderiso.lifecycle.report.extras import Extras
from maunderderiso.lifecycle.report.harvest import Equilibria, add_equilibria, yields
from maunderderiso.lifecycle.report.methods import methods
from maunderderiso.lifecycle.report.opening import add_opening
from maunderderiso.lifecycle.report.reference_section import References
from maunderderiso.lifecycle.report.rivals import Rival
from maunderderiso.lifecycle.report.search_section import add_search
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.check import check
from maunderderiso.lifecycle.study.description import described
from maunderderiso.lifecycle.study.study import Study, contents_of
from maunderderiso.reporting.display import capital, change_text, ranged
from maunderderiso.reporting.page import Page


def build_report(
    fits: Mapping[str, Fit],
    scenarios: ScenarioSet,
    settled: Equilibria,
    references: References,
    rivals: Sequence[Rival],
    selection: Selection | None,
    extras: Extras,
) -> bytes:
    """`fits` are the distinct models to show, by name, with the main one first."""
    title, main = next(iter(fits.items()))
    page = Page(f"Life-cycle analysis: {main.study.name}")
    limits = cautions(fits, rivals, selection, extras)
    harvest = yields(settled, title, main, extras.calibrated) + references.findings()
    harvest += findings.without_catch(scenarios, title, extras.calibrated)
    add_opening(page, fits, selection, extras, limits.major, harvest)
    page.contents()
    said = methods(fits, scenarios, settled, selection, extras) + references.methods()
    page.methods(said, main.software)
    _impacts(page, fits, scenarios, extras.calibrated)
    add_equilibria(page, settled, fits, rivals, extras.calibrated)
    references.add_to(page, rivals)
    _effects(page, fits, selection)
    extras.add_to(page, title)
    _fits(page, fits)
    if selection is not None:
        add_search(page, selection, limits.remarks)
    page.heading("Estimates")
    page.cautions("Further cautions", limits.minor)
    for name, fit in fits.items():
        _estimates(page, name, fit, extras.calibrated)
    _data(page, main)
    return page.render(
        "The model and the selection procedure are those of Maunder and Deriso (2011). The CSV "
        "files beside this report hold its numbers in full."
    )


def _impacts(
    page: Page, fits: Mapping[str, Fit], scenarios: ScenarioSet, calibrated: Calibrated
) -> None:
    study = next(iter(fits.values())).study
    words = Words(study)
    broods = contents_of(study).is_brood_table
    if broods and not (scenarios.impacts or study.impacts):
        return
    page.heading("What would have happened otherwise")
    if scenarios.impacts:
        page.add(
            "The fitted population is run again from its first year, with the same good and bad "
            "luck but with something changed. The table gives the "
            f"{words.stage(contents_of(study).followed)} that there would then have been, as a "
            "multiple of those fitted: 2 is twice as many. Where an interval holds 1, the data "
            "do not settle the size of the impact. A scenario is no surer than what it changes."
            + " Each brood stands alone here: more recruits do not become more spawners." * broods
            + " The figures have the usual intervals, which are shorter than calibrated ones."
            * bool(calibrated),
            findings.impacts(fits, scenarios, calibrated),
        )
    page.add(scenarios.skipped)
    for (_, model), result in scenarios.impacts.items():
        caption = f"{capital(words.explained(result.description))}, in the {model} model."
        page.figure(plots.impact(result), " ".join([caption, *result.notes]))


def _effects(page: Page, fits: Mapping[str, Fit], selection: Selection | None) -> None:
    title, main = next(iter(fits.items()))
    if not any(fit.effects for fit in fits.values()):
        return
    page.heading("The effects, and the data behind them")
    page.add(findings.alternative(selection) if selection else "")
    page.figure(
        plots.coefficients({name.capitalize(): fit for name, fit in fits.items()}),
        "The change that goes with a rise in each covariate, with its 95% interval. An interval "
        "that crosses 0% is consistent with no effect.",
    )
    if not (main.converged and main.effects):
        return
    page.add(
        f"Below, each dot is what one year's data say in the {title} model, once the other effects "
        "are allowed for, with a bar of one standard error. An effect that rests on one or two "
        "far-off years deserves less trust than one that most years follow."
    )
    words = Words(main.study)
    with page.group("gallery"):
        for name in main.effects:
            try:
                years = effect_plots.years_behind(main, name)
            except StudyError:
                page.add(f"{words.effects([name])} has no effect in this fit, so it is not drawn.")
                continue
            pulls, vague = years["pull"].dropna().nlargest(1), years.index[years["pull"].isna()]
            caption = f"{words.label(name)}: {words.place(name)}."
            caption += "".join(f" {year} pulls on the line most." for year in pulls.index)
            if offset := contents_of(main.study).design.effects[name].year_offset:
                caption += f" The covariate is that of the marked year {offset:+}."
            caption += f" Not drawn, as the data say too little: {spans(vague)}." * bool(len(vague))
            page.figure(effect_plots.behind(main, name, years), caption)


def _fits(page: Page, fits: Mapping[str, Fit]) -> None:
    page.heading("How well the model fits")
    for name, fit in fits.items():
        if contents_of(fit.study).is_brood_table:  # the fitted recruits are the counts themselves
            continue
        page.figure(
            plots.surveys(fit),
            f"The {name} model (line and band) and the surveys (dots and bars), each with 95% "
            "intervals.",
        )
        if fit.study.compositions:
            page.figure(
                plots.compositions(fit),
                f"Each stage's proportion of the samples, as counted and in the {name} model.",
            )
    for name, fit in fits.items():
        points = "the model's estimates for each year, and are not counts"
        points = "the broods" if contents_of(fit.study).is_brood_table else points
        page.figure(
            plots.curves(fit),
            f"Each stage against the one before it, in the {name} model. A curve that bends shows "
            f"crowding. The points are {points}."
            + " Productivity is at its mean over the years."
            * bool(findings.drifted(fit)),
        )
        if findings.drifted(fit):
            page.figure(
                plots.productivity(fit),
                f"Productivity in the {name} model, with its 95% interval: what each animal gives "
                "rise to before crowding, the effects and the year's luck. It may drift a little "
                "each year, and the model does not say why.",
            )
    page.figure(
        plots.process_errors({name.capitalize(): fit for name, fit in fits.items()}),
        "What the effects leave unexplained in each year. At 2, twice as many reached the next "
        "stage as the model expected. A flat line means that nothing is left to explain. The years "
        "are those in which the stage was left, such as the brood year.",
    )


def _estimates(page: Page, name: str, fit: Fit, calibrated: Calibrated) -> None:
    words, table = Words(fit.study), findings.limits_of(fit, calibrated)
    interval = f"{'calibrated ' * ('multiplier' in table)}95% interval"
    effects, others = table.loc[list(fit.effects)], table.drop(index=list(fit.effects))
    verdict = "converged" if fit.converged else "did NOT CONVERGE"
    page.heading(f"{name.capitalize()} model", 3)
    changes = np.exp(words.changes(effects, fit.covariance).clip(-50, 50).to_numpy())
    by_effect = {
        "Effect": [words.effect(effect) for effect in fit.effects],
        "Acts on": [words.acts_on(effect, fit.model.density)[0] for effect in fit.effects],
        "For a rise of": [words.rise(effect).amount for effect in fit.effects],
        f"Change ({interval})": [ranged(a, b, c, change_text) for a, b, c in changes],
        "Coefficient": words.oriented(effects)["estimate"],
        "se": effects["se"],
        "note": effects["note"],
    }
    page.add(
        f"The fit {verdict}. It has {fit.k} parameters for {fit.n:,} observations, a "
        f"log-likelihood of {fit.loglik:.2f} and an AICc of {fit.aicc:.2f}.",
        pd.DataFrame(by_effect),
    )
    if any(map(words.is_turned, fit.effects)):
        with page.group("aside"):
            page.add(
                "Here a mortality's coefficient is negative when it harms. The CSV files give it "
                "the other sign, as they multiply it by the log of the share that survives."
            )
    natural = others[["natural", "natural_lower", "natural_upper"]].to_numpy()
    knots = {knot_name(effect): own.ranged for effect, own in words.shapes.items()}
    by_parameter = {
        "Parameter": [words.parameter(parameter, fit) for parameter in others.index],
        f"Estimate ({interval})": [
            knots.get(n, ranged)(*row) for n, row in zip(others.index, natural, strict=True)
        ],
        "Name": others["natural_name"],
        "note": others["note"],
    }
    h, explained = fit.steepness, fit.variance_explained
    by_stage = {
        "From": [words.transition(stage) for stage in h.index],
        "Curve": h["form"].str.title(),
        "Steepness": h["estimate"].round(3),
        "σ without the effects": explained["sigma_without"].round(3),
        "σ with them": explained["sigma_with"].round(3),
        "note": explained["note"],
    }
    page.add(
        pd.DataFrame(by_parameter),
        "Steepness is the share of a stage's usual output that is left at 5% of its usual "
        "abundance. It is 0.05 with no crowding, and is not the steepness of stock assessments, "
        "which is taken at 20% of the unfished level. σ is the unexplained variation, on the log "
        "scale.",
        pd.DataFrame(by_stage),
    )


def _names(study: Study) -> pd.DataFrame:
    words, effects = Words(study), contents_of(study).design.effects
    rows = [
        (words.effect(name), name, effect.covariate, words.place(name), effect.year_offset)
        for name, effect in effects.items()
    ]
    columns = ["Candidate effect", "Name in the files", "Covariate", "Acts on", "Years ahead"]
    return pd.DataFrame(rows, columns=columns)


def _data(page: Page, fit: Fit) -> None:
    study, checked = fit.study, check(fit.study)
    surveys = checked.surveys.assign(stage=checked.surveys["stage"].map(Words(study).stage))
    page.heading("Data")
    page.add(study.credit, described(contents_of(study), Words(study).stage), surveys)
    page.add(checked.notes)
    page.cautions("Cautions about the data", checked.warnings)
    if len(names := _names(study)):
        page.heading("The candidate effects", 3)
        page.add(names)
