"""The findings, for the report and the console: what happened, why, and what could be done."""

from collections.abc import Mapping, Sequence

from maunderderiso.lifecycle.analysis.choice.evidence import (
    ESTABLISHED,
    FORCED,
    SUGGESTED,
    Evidence,
)
from maunderderiso.lifecycle.analysis.search.selection_result import Selection
from maunderderiso.lifecycle.analysis.uncertainty.intervals import PARAMETERS
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.report import diagram, findings, history
from maunderderiso.lifecycle.report.answer_sections import Answers
from maunderderiso.lifecycle.report.answers.answer import shown_of
from maunderderiso.lifecycle.report.extras import Extras
from maunderderiso.lifecycle.report.mean_effects import groups_of
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting.display import Part, counted, part_text
from maunderderiso.reporting.page import Page

_CAUTIONS = "Cautions that change the reading"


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


class Opening:
    """`fits` are by name, the main one first. `options` are sentences on what could be done."""

    def __init__(
        self,
        fits: Mapping[str, Fit],
        selection: Selection | None,
        extras: Extras,
        answers: Answers,
        options: Sequence[str] = (),
        cautions: Sequence[str] = (),
    ) -> None:
        (title, main), self.calibrated = next(iter(fits.items())), extras.calibrated
        self.main, self.cautions = main, list(dict.fromkeys(cautions))
        self.lost = selection.lost if selection else ""
        self.failed = [
            findings.headline(f, f"{n} model") for n, f in fits.items() if not f.converged
        ]
        why = answers.first("contributions")
        change, *causes = why.sentences if why else [""]
        self.happened = " ".join([*history.happened(main, extras.calibrated), change]).strip()
        self.why: list[Part] = [causes, findings.headline(main, f"{title} model") * main.converged]
        self.verdicts = (
            findings.verdicts(main, selection, extras.evidence) if main.converged else {}
        )
        said = findings.sentences(main, extras.evidence, extras.calibrated)
        meanings = _meanings(selection, extras.evidence, set(self.verdicts.values()))
        self.effects = {
            verdict: (*words, [said[name] for name, own in self.verdicts.items() if own == verdict])
            for verdict, words in meanings.items()
        }
        self.options: list[Part] = [*answers.refusals.get("actions", [])]
        for own in (*answers.found["actions"], *answers.found["required"]):
            self.options.append(" ".join(own.sentences))
            self.options += [shown_of(own), own.notes] * (
                own is answers.first("actions") and not main.study.populations
            )
        self.options += options
        if (
            main.converged
            and not contents_of(main.study).plan.actions
            and not answers.first("actions")
        ):
            self.options.append(
                "To compare actions in the years to come, list them in the study file."
            )

    def _key(self) -> str:
        said = "Brackets hold 95% intervals."
        if self.verdicts and self.calibrated.of(self.main, PARAMETERS) is not None:
            said += " Those of the effects are calibrated."
        return said + " Each effect's change is for the same number at the stage before." * bool(
            self.verdicts
        )

    def text(self) -> str:
        """For the console."""
        effects: list[list[Part]] = [
            [f"{heading}. {meaning}", each] for heading, meaning, each in self.effects.values()
        ]
        sections: dict[str, list[Part]] = {
            "What happened": [self.happened],
            "Why": [
                *self.why,
                *(part for own in effects for part in own),
                self._key() * self.main.converged,
            ],
            "What could be done": self.options,
            _CAUTIONS: [self.cautions],
        }
        parts: list[Part] = [self.lost, *self.failed]
        for heading, own in sections.items():
            parts += [f"{heading}\n{'-' * len(heading)}", *own] * any(map(len, own))
        return "\n\n".join(map(part_text, filter(len, parts)))

    def _add_diagram(self, page: Page) -> None:
        main, verdicts, words = self.main, self.verdicts, Words(self.main.study)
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

    def add_to(self, page: Page) -> None:
        if self.lost:
            page.alert(self.lost)
        page.heading("Findings")
        for text in self.failed:
            page.alert(text)
        with page.group("opening"):
            with page.group("happened"):
                page.heading("What happened", 3)
                page.add(self.happened)
            band = "each population" if self.main.study.populations else "its 95% interval"
            page.figure(
                history.abundance(self.main, self.calibrated), f"The fitted abundance, with {band}."
            )
            with page.group("why"):
                if self.main.converged:
                    page.heading("Why", 3)
                page.add(*self.why)
                for verdict, (heading, meaning, each) in self.effects.items():
                    with page.group(ESTABLISHED if verdict == ESTABLISHED else SUGGESTED):
                        page.heading(heading, 4)
                        with page.group("aside"):
                            page.add(meaning)
                        page.add(each)
                with page.group("aside"):
                    page.add(self._key() * self.main.converged)
            self._add_diagram(page)
            if self.options:
                with page.group("options"):
                    page.heading("What could be done", 3)
                    page.add(*self.options)
            page.cautions(_CAUTIONS, self.cautions)
