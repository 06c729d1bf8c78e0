"""The report's first screen: what is established, what is suggested, and what limits that."""

from collections.abc import Mapping

from maunderderiso.lifecycle.analysis.choice.evidence import (
    ESTABLISHED,
    FORCED,
    SUGGESTED,
    Evidence,
)
from maunderderiso.lifecycle.analysis.search.selection_result import Selection
from maunderderiso.lifecycle.analysis.uncertainty.intervals import PARAMETERS
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.report import diagram, findings
from maunderderiso.lifecycle.report.extras import Extras
from maunderderiso.lifecycle.report.mean_effects import groups_of
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting.display import counted
from maunderderiso.reporting.page import Page


def _meanings(
    selection: Selection | None, evidence: Evidence | None, found: set[str]
) -> dict[str, tuple[str, str]]:
    """For each verdict that the report shows, its heading and what it means."""
    meanings = {}
    if evidence is not None:
        tried = counted(int((evidence.table["verdict"] != FORCED).sum()), "candidate effect")
        number = int((evidence.table["verdict"] == ESTABLISHED).sum())
        count = f"{number} {'is' if number == 1 else 'are'}"
        meanings[ESTABLISHED] = (
            f"Of the {tried} tried, {count} established: chance gives as much in under 1 search in "
            "20."
            if ESTABLISHED in found
            else f"Of the {tried} tried, none is established. {findings.strongest(evidence)}"
        )
        meanings[SUGGESTED] = "These are in the model, but are not shown to be more than chance."
    elif selection is not None:
        meanings[SUGGESTED] = (
            f"The search tried {counted(len(selection.study.candidates), 'candidate effect')}. "
            "They were not tested against what so wide a search finds by chance, so none is "
            "established, and these are only suggested."
        )
    meanings[findings.UNTESTED] = (
        "These were not tested against a search. If they were picked after seeing the data, they "
        "are only suggested."
    )
    meanings[FORCED] = "These were put in every model, and were not tested."
    titles = {SUGGESTED: "Only suggested", FORCED: "Assumed"}
    titles |= {} if ESTABLISHED in found else {ESTABLISHED: "Nothing is established"}
    return {
        verdict: (titles.get(verdict, verdict.capitalize()), meaning)
        for verdict, meaning in meanings.items()
        if verdict in found or (verdict == ESTABLISHED and evidence and len(evidence.table))
    }


def add_opening(
    page: Page,
    fits: Mapping[str, Fit],
    selection: Selection | None,
    extras: Extras,
    cautions: list[str],
    harvest: list[str],
) -> None:
    title, main = next(iter(fits.items()))
    if selection and selection.lost:
        page.alert(selection.lost)
    page.heading("Findings")
    for name, fit in fits.items():
        if not fit.converged:
            page.alert(findings.headline(fit, f"{name} model"))
    verdicts = findings.verdicts(main, selection, extras.evidence) if main.converged else {}
    said, words = findings.sentences(main, extras.evidence, extras.calibrated), Words(main.study)
    with page.group("opening"):
        with page.group("verdicts"):
            page.add(findings.headline(main, f"{title} model") * main.converged)
            for verdict, (heading, meaning) in _meanings(
                selection, extras.evidence, set(verdicts.values())
            ).items():
                with page.group(ESTABLISHED if verdict == ESTABLISHED else SUGGESTED):
                    page.heading(heading, 3)
                    with page.group("aside"):
                        page.add(meaning)
                    page.add([said[name] for name in verdicts if verdicts[name] == verdict])
            if harvest:
                page.heading("The catch", 3)
                page.add(*harvest)
            with page.group("aside"):
                brackets = "Brackets hold 95% intervals."
                if verdicts and extras.calibrated.of(main, PARAMETERS) is not None:
                    brackets += " Those of the effects are calibrated."
                given = " Each change is for the same number at the stage before." * bool(verdicts)
                page.add((brackets + given) * bool(verdicts or harvest))
        key = " Yellow ones are known." * bool(contents_of(main.study).inputs)
        key += " As its covariate rises, ▲ adds and ▼ takes away." * bool(main.effects)
        grouped = any(groups_of(main, name) for name in main.effects)
        key += " Both mean that groups differ in that." * grouped
        key += " Bold is established." * (ESTABLISHED in map(verdicts.get, main.effects))
        acting = "".join(f" {words.effect(n)} acts on {words.place(n)}." for n in main.effects)
        page.figure(
            diagram.with_verdicts(main, verdicts),
            f"The life cycle, with what acts on each stage as it becomes the next. Blue stages are "
            f"surveyed.{key}",
            f"A diagram of the stages: {', '.join(map(words.stage, main.study.stages))}.{acting}",
        )
        page.cautions("Cautions that change the reading", cautions)
