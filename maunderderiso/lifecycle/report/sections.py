"""The report: findings first, then the evidence."""

from collections.abc import Mapping

import pandas as pd

from maunderderiso.lifecycle.analysis.evidence import crowding
from maunderderiso.lifecycle.analysis.scenario_set import ScenarioSet
from maunderderiso.lifecycle.analysis.selection_result import Selection
from maunderderiso.lifecycle.fitting.fit import Fit
from maunderderiso.lifecycle.report import findings, plots
from maunderderiso.lifecycle.report.extras import Extras
from maunderderiso.lifecycle.report.harvest import Equilibria, add_equilibria
from maunderderiso.lifecycle.study.check import check
from maunderderiso.lifecycle.study.description import described
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting.display import parts_of
from maunderderiso.reporting.page import Page

_DENSITY_ROWS, _MODEL_ROWS = 8, 10


def build_report(
    fits: Mapping[str, Fit],
    scenarios: ScenarioSet,
    settled: Equilibria,
    selection: Selection | None,
    extras: Extras,
) -> bytes:
    """`fits` are the distinct models to show, by name, with the main one first."""
    main = next(iter(fits.values()))
    page = Page(f"Life-cycle analysis: {main.study.name}")
    _findings(page, fits, scenarios, settled, selection, extras)
    _figures(page, fits)
    if selection is not None:
        _search(page, selection)
    page.heading("Impact analysis")
    page.add(
        "The fitted population is run again from its first year with the same unexplained "
        "variation, and with the effects, covariates or shares changed.",
        scenarios.skipped,
    )
    for (_, model), result in scenarios.impacts.items():
        page.figure(plots.impact(result), f"{result.description}: the {model} model.")
    extras.add_to(page, next(iter(fits)))
    _estimates(page, fits)
    page.heading("Data")
    checked = check(main.study)
    page.add(main.study.credit, described(contents_of(main.study)))
    page.add(checked.surveys, [*checked.notes, *checked.warnings])
    versions = ", ".join(f"{name} {version}" for name, version in main.software.items())
    return page.render(
        "The model and the selection procedure are those of Maunder and Deriso (2011), Can. J. "
        f"Fish. Aquat. Sci. 68: 1285–1306. Fitted with {versions}."
    )


def _findings(
    page: Page,
    fits: Mapping[str, Fit],
    scenarios: ScenarioSet,
    settled: Equilibria,
    selection: Selection | None,
    extras: Extras,
) -> None:
    title, main = next(iter(fits.items()))
    if selection and selection.lost:
        page.alert(selection.lost)
    page.heading("Findings")
    for name, fit in fits.items():
        if not fit.converged:
            page.alert(findings.headline(fit, f"{name} model"))
    opening = [findings.headline(main, f"{title} model")] if main.converged else []
    opening += [findings.alternative(selection)] if selection else []
    page.add(findings.strength(selection, extras.evidence), " ".join(opening))
    page.figure(plots.life_cycle(main), f"The life cycle, its surveys, and the {title} model.")
    if main.effects:
        drivers = findings.drivers(main, extras.calibrated)
        if extras.evidence:
            drivers.insert(1, "Evidence", drivers["Effect"].map(extras.evidence.table["verdict"]))
        page.heading("What drives the population, and when", 3)
        page.add(
            "The change that goes with a rise of one standard deviation in each "
            f"covariate, in the {title} model:",
            drivers,
        )
    if scenarios.impacts:
        page.heading("What would have happened otherwise", 3)
        page.add(
            f"The abundance of {contents_of(main.study).followed} in each scenario, as "
            "a multiple of that fitted. "
            "An interval that holds 1 is consistent with no impact.",
            findings.impacts(scenarios, extras.calibrated),
        )
    add_equilibria(page, settled, fits, extras.calibrated)
    page.heading("Cautions", 3)
    general = (
        "These are associations in observed series, and do not prove cause. Intervals take the "
        "model as given, so they leave out the uncertainty of choosing it."
    )
    page.add(
        [
            general,
            *(crowding(main.study) if selection and not extras.evidence else []),
            *findings.cautions(fits),
            *extras.cautions(),
            *([note for note in selection.notes if note != selection.lost] if selection else []),
        ]
    )


def _figures(page: Page, fits: Mapping[str, Fit]) -> None:
    page.heading("Fits to the surveys")
    for name, fit in fits.items():
        page.figure(
            plots.surveys(fit), f"The {name} model and the surveys, each with 95% intervals."
        )
        if fit.study.compositions:
            page.figure(plots.compositions(fit), f"The {name} model and the counts by stage.")
    page.heading("From stage to stage")
    for name, fit in fits.items():
        page.figure(
            plots.curves(fit), f"Each stage against the one before it, in the {name} model."
        )
    labelled = {name.capitalize(): fit for name, fit in fits.items()}
    page.heading("Process errors")
    page.figure(
        plots.process_errors(labelled),
        "What the effects leave unexplained, as the multiplier exp(σε − σ²/2) of each transition.",
    )
    if any(fit.effects for fit in fits.values()):
        page.heading("Coefficients")
        page.figure(
            plots.coefficients(labelled), "Coefficients with 95% intervals, on a common scale."
        )


def _rounded(table: pd.DataFrame) -> pd.DataFrame:
    return table.round(dict.fromkeys(("weight", "explained"), 3))


def _search(page: Page, selection: Selection) -> None:
    density, models, settings = selection.density, selection.models, selection.settings
    page.heading("The search")
    page.heading("Density dependence, before any search for effects", 3)
    top = density.sort_values("weight", ascending=False, kind="stable").head(_DENSITY_ROWS)
    page.add(
        f"The best supported of {len(density):,} combinations, of which "
        f"{(~density['converged']).sum()} did not converge.",
        _rounded(top.drop(columns=["loglik", "converged", "admissible"])),
    )
    page.heading("Effects", 3)
    signed = "a newly added" if settings["method"] == "stepwise" else "any"
    page.add(
        f"The {settings['method']} search fitted {len(models):,} models, of which "
        f"{models['admissible'].sum():,} are admissible and "
        f"{(~models['converged']).sum():,} did not "
        "converge. A model is excluded if it did not converge, if "
        f"{signed} coefficient has the wrong "
        f"sign, or if a stage's h(0.05) is above {settings['max_steepness']:g}. The scenarios are:",
        [f"{name}: {findings.density_words(forms)}" for name, forms in selection.scenarios.items()],
    )
    if len(selection.weights):
        caption = "Akaike weights summed over the models that hold each effect."
        if len(selection.steps):
            caption += " Boxed effects were retained; grey ones were already in, or ruled out."
        page.figure(plots.weights(selection), caption)
    pruning = selection.pruning[
        ["scenario", "models", "fitted", "pruned", "stepwise_aicc", "best_aicc"]
    ]
    page.add(selection.steps, pruning)
    admissible = models[models["admissible"]].drop_duplicates(["scenario", "effects"])
    page.heading("The admissible models with the lowest AICc", 3)
    page.add(admissible.nsmallest(_MODEL_ROWS, "aicc")[["scenario", "effects", "k", "aicc"]])


def _estimates(page: Page, fits: Mapping[str, Fit]) -> None:
    page.heading("Estimates")
    for name, fit in fits.items():
        page.heading(f"{name.capitalize()} model", 3)
        summary, _, table, _ = parts_of(fit)
        h, explained = fit.steepness, fit.variance_explained
        by_stage = (
            h[["form", "estimate", "se"]].rename(columns={"estimate": "h(0.05)"}).join(explained)
        )
        page.add(str(summary).split("\n", 1)[1], table, _rounded(by_stage.reset_index()))
