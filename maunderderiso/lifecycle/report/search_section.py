"""The report's account of the search."""

import pandas as pd

from maunderderiso.lifecycle.analysis.search.selection_result import Selection
from maunderderiso.lifecycle.report import findings, plots
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.reporting.display import capital
from maunderderiso.reporting.page import Page

_DENSITY_ROWS, _MODEL_ROWS = 8, 10


def _screen(page: Page, selection: Selection, words: Words) -> None:
    density = selection.density
    top = density.sort_values("weight", ascending=False, kind="stable").head(_DENSITY_ROWS)
    headers = {s: f"From {words.stage(s)}" for s in selection.study.stages}
    headers |= {"autocorrelated": "Memory in", "drifting": "Drift in", "reason": "Why excluded"}
    headers["synchronous"] = "Synchrony in"
    page.heading("Density dependence, before any search for effects", 3)
    page.add(
        f"These are the best supported of {len(density):,} combinations of curves, of which "
        f"{(~density['converged']).sum()} did not converge.",
        top.drop(columns=["loglik", "converged", "admissible"])
        .round({"weight": 3})
        .rename(columns=headers),
    )


def add_search(page: Page, selection: Selection, remarks: list[str]) -> None:
    models, settings, words = selection.models, selection.settings, Words(selection.study)
    page.heading("The search")
    page.add(
        "Models are ranked by AICc, which rewards fit and charges for each parameter. Lower is "
        "better, and a difference under 2 is slight. A weight is a model's share of the support.",
        remarks,
    )
    _screen(page, selection, words)
    page.heading("The search for effects", 3)
    several = len(selection.scenarios) > 1
    signed = "a newly added" if settings["method"] == "stepwise" else "any"
    page.add(
        f"The {settings['method']} search fitted {len(models):,} models, of which "
        f"{models['admissible'].sum():,} are admissible and {(~models['converged']).sum():,} did "
        f"not converge. A model is excluded if it did not converge, if {signed} effect has the "
        f"wrong sign, or if a stage's steepness is above {settings['max_steepness']:g}. The search "
        f"was made under {'each of these sets of' if several else 'these'} curves.",
        [
            f"{name}: " * several + words.density(forms)
            for name, forms in selection.scenarios.items()
        ],
    )
    if selection.weights["effect"].nunique() > 1:
        caption = (
            "The support for each effect, as the summed weight of the models that hold it. "
            "It ranks the candidates, and does not show that any is real."
        )
        if len(selection.steps):
            caption += " Boxed effects were kept; grey ones were already in, or ruled out."
        alt = "A grid of weights, with a row for each candidate and a column for each step."
        page.figure(plots.weights(selection), caption, alt)
    pruning = ["scenario", "models", "fitted", "pruned", "stepwise_aicc", "best_aicc"]
    for table in (selection.steps.drop(columns="retained"), selection.pruning[pruning]):
        page.add(
            table.assign(scenario=table["scenario"] if several else "").rename(
                columns={"scenario": "Curves"}
            )
        )
    admissible = models[models["admissible"]].drop_duplicates(["scenario", "effects"])
    top = admissible.nsmallest(_MODEL_ROWS, "aicc")
    changes = (
        findings.differences(words, selection.best.effects, tuple(names.split()))
        for names in top["effects"]
    )
    columns = {
        "Curves": top["scenario"] if several else "",
        "Effects, beside the best model's": [capital("; ".join(c)) or "The same" for c in changes],
    }
    page.heading("The admissible models with the lowest AICc", 3)
    page.add(pd.DataFrame(columns, top.index).join(top[["k", "aicc"]]))
