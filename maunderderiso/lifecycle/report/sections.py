"""The report: findings first, then the evidence."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from covariates.shapes import knot_name
from maunderderiso.errors import StudyError, spans
from maunderderiso.lifecycle.analysis.scenarios.scenario_set import ScenarioSet, catches
from maunderderiso.lifecycle.analysis.search.selection_result import Selection
from maunderderiso.lifecycle.analysis.uncertainty.intervals import ABUNDANCE, IMPACT
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.report import (
    effect_plots,
    findings,
    history,
    impact_plot,
    plots,
    population_sections,
    survey_plot,
)
from maunderderiso.lifecycle.report.alone import Alone
from maunderderiso.lifecycle.report.answer_sections import Answers
from maunderderiso.lifecycle.report.calibrated import Calibrated
from maunderderiso.lifecycle.report.cautions import cautions
from maunderderiso.lifecycle.report.extras import Extras
from maunderderiso.lifecycle.report.harvest import Equilibria, add_equilibria, yields
from maunderderiso.lifecycle.report.mean_effects import by_group
from maunderderiso.lifecycle.report.methods import methods
from maunderderiso.lifecycle.report.opening import Opening
from maunderderiso.lifecycle.report.population_words import change
from maunderderiso.lifecycle.report.reference_section import References
from maunderderiso.lifecycle.report.rivals import Rival
from maunderderiso.lifecycle.report.search_section import add_search
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.check import check
from maunderderiso.lifecycle.study.description import described
from maunderderiso.lifecycle.study.study import Study, contents_of
from maunderderiso.reporting.display import capital, ranged
from maunderderiso.reporting.page import Page


def build_report(
    fits: Mapping[str, Fit],
    scenarios: ScenarioSet,
    settled: Equilibria,
    references: References,
    rivals: Sequence[Rival],
    selection: Selection | None,
    extras: Extras,
    answers: Answers,
    alone: Alone | None,
) -> tuple[bytes, str]:
    """The page, and its findings as text. `fits` are the distinct models, the main one first."""
    title, main = next(iter(fits.items()))
    page = Page(f"Life-cycle analysis: {main.study.name}")
    limits = cautions(fits, rivals, selection, extras)
    harvest = yields(settled, title, main, extras.calibrated) + references.findings()
    harvest += findings.on_curves(main, extras.evidence) * bool(harvest)
    verdicts = findings.verdicts(main, selection, extras.evidence)
    harvest += findings.otherwise(scenarios, title, extras.calibrated, verdicts)
    opening = Opening(fits, selection, extras, answers, harvest, limits.major)
    opening.add_to(page)
    page.contents()
    answers.add_to(page)
    _impacts(page, fits, scenarios, extras.calibrated)
    _harvest(page, title, main, settled)
    add_equilibria(page, settled, fits, rivals, extras.calibrated)
    references.add_to(page, rivals)
    _effects(page, fits, selection, alone, extras.calibrated)
    extras.add_to(page, title)
    page.heading("How well the model fits")
    if main.study.populations:
        population_sections.add_fits(page, title, main)
    else:
        _fits(page, fits, extras.calibrated)
    if selection is not None:
        add_search(page, selection, limits.remarks)
    page.heading("Estimates")
    page.cautions("Further cautions", limits.minor)
    for name, fit in fits.items():
        _estimates(page, name, fit, extras.calibrated)
    _data(page, main)
    said = methods(fits, scenarios, settled, selection, extras) + references.methods()
    page.methods(said + answers.methods(), main.software)
    report = page.render(
        "The model and the selection procedure are those of Maunder and Deriso (2011). The CSV "
        "files beside this report hold its numbers in full."
    )
    return report, opening.text()


def _harvest(page: Page, title: str, main: Fit, settled: Equilibria) -> None:
    if not (caught := list(catches(main.study))):
        return
    best = settled.tables.get((title, caught[0]))
    alone = best is not None and len(caught) == 1 and not main.study.populations
    page.heading("The harvest rate")
    page.figure(
        history.harvest_rates(
            main, best["share"].iloc[0] if best is not None and alone else np.nan
        ),
        f"The share that was caught each year in the {title} model"
        + (", for each population." if main.study.populations else ", with its 95% interval."),
    )


def _impacts(
    page: Page, fits: Mapping[str, Fit], scenarios: ScenarioSet, calibrated: Calibrated
) -> None:
    title, study = next((name, fit.study) for name, fit in fits.items())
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
            + " The table has the median population, and the lowest and the highest. "
            "Each is shown up to its last index."
            * bool(study.populations)
            + " Each brood stands alone here: more recruits do not become more spawners." * broods,
            findings.impacts(fits, scenarios, calibrated),
        )
    page.add(scenarios.skipped)
    with page.group("" if study.populations else "pairs"):
        for (_, model), result in scenarios.impacts.items():
            caption = f"{capital(words.explained(result.description))}, in the {model} model."
            if not study.populations:
                better = calibrated.of(result.fit, IMPACT, result.description)
                figure = impact_plot.impact(
                    result, contents_of(study).followed, better, narrow=True
                )
                page.figure(figure, " ".join([caption, *result.notes]))
            elif model == title:
                population_sections.add_impact(page, result, caption)


def _effects(
    page: Page,
    fits: Mapping[str, Fit],
    selection: Selection | None,
    alone: Alone | None,
    calibrated: Calibrated,
) -> None:
    title, main = next(iter(fits.items()))
    if not any(fit.effects for fit in fits.values()):
        return
    page.heading("The effects, and the data behind them")
    limits = {fit: findings.limits_of(fit, calibrated) for fit in fits.values()}
    page.add(findings.alternative(selection) if selection else "")
    page.figure(
        effect_plots.sizes({name.capitalize(): fit for name, fit in fits.items()}, limits),
        "The change that goes with a rise in each covariate, with its 95% interval. An interval "
        "that crosses 0% is consistent with no effect."
        + " Each is the mean of the populations, or of a group."
        * bool(main.study.populations),
    )
    if alone:
        population_sections.add_effects(page, title, main, alone)
    if main.study.populations or not (main.converged and main.effects):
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
            page.figure(effect_plots.behind(main, name, years, limits[main]), caption)


def _fits(page: Page, fits: Mapping[str, Fit], calibrated: Calibrated) -> None:
    for name, fit in fits.items():
        if contents_of(fit.study).is_brood_table:  # the fitted recruits are the counts themselves
            continue
        page.figure(
            survey_plot.surveys(fit, calibrated.of(fit, ABUNDANCE), narrow=True),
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


def _effect_rows(fit: Fit, calibrated: Calibrated, interval: str) -> pd.DataFrame:
    words, rows = Words(fit.study), []
    for name in fit.effects:
        limits = findings.limits_of(fit, calibrated)
        for group, (table, covariance) in by_group(fit, name, limits).items():
            # A prior's mean is in the other sign from a coefficient that is turned.
            turned = words.is_turned(name) and name in fit.model.priors
            rows.append(
                {
                    "Effect": words.effect(name),
                    "Group": group,
                    "Acts on": words.acts_on(name, fit.model.density)[0],
                    "For a rise of": words.rise(name).amount,
                    f"Change ({interval})": change(words.changes(table, covariance).T[name]),
                    "Coefficient": words.oriented(table)["estimate"][name],
                    "se": table["se"][name],
                    "note": "has a prior"
                    if turned and table["se"][name] > 0
                    else table["note"][name],
                }
            )
    return pd.DataFrame(rows)


def _estimates(page: Page, name: str, fit: Fit, calibrated: Calibrated) -> None:
    words, table = Words(fit.study), findings.limits_of(fit, calibrated)
    interval = f"{'calibrated ' * ('multiplier' in table)}95% interval"
    apart = population_sections.tabled_apart(fit) if fit.study.populations else fit.effects
    others = table[~table.index.isin(apart)]
    verdict = "converged" if fit.converged else "did NOT CONVERGE"
    page.heading(f"{name.capitalize()} model", 3)
    page.add(
        f"The fit {verdict}. It has {fit.k} parameters for {fit.n:,} observations, a "
        f"log-likelihood of {fit.loglik:.2f} and an AICc of {fit.aicc:.2f}.",
        _effect_rows(fit, calibrated, interval),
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
    page.add(pd.DataFrame(by_parameter))
    if fit.study.populations:
        population_sections.add_own_parameters(page, fit)
        return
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
