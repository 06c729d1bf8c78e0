"""The answers in a report: those that every study gets, and any that the user adds."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.analysis.answers.sources import period, read_periods
from maunderderiso.lifecycle.analysis.answers.turning_point import curved_effects
from maunderderiso.lifecycle.analysis.choice.average import Average
from maunderderiso.lifecycle.analysis.choice.evidence import ESTABLISHED, Evidence
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.report import answer_plots
from maunderderiso.lifecycle.report.answers.actions import actions
from maunderderiso.lifecycle.report.answers.answer import RIVALLED, Answer, name_of, shown_of
from maunderderiso.lifecycle.report.answers.contributions import (
    Contributions,
    contributions,
    stages_shown,
)
from maunderderiso.lifecycle.report.answers.optimum import optimum
from maunderderiso.lifecycle.report.answers.required import required
from maunderderiso.lifecycle.report.extras import Extras
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting.display import rounded
from maunderderiso.reporting.page import Page

# By name, in the report's order: each answer's heading, and its figure's caption.
ANSWERS = {
    "contributions": ("Why it changed", "Each source's part in the change, with its 95% interval."),
    "actions": (
        "The actions compared",
        "The outcomes of each action. A bar holds 95% of the futures.",
    ),
    "required": (
        "What it would take",
        "The outcome at each value, with 95% intervals for it and for the answer.",
    ),
    "optimum": (
        "Best values and thresholds",
        "The effect along its covariate, with 95% intervals for it and for its turning point.",
    ),
    "changes": (
        "What the new data changed",
        "The earlier result beside this one, with 95% intervals.",
    ),
}
_MOST_REQUIRED, _DRAWS = 2, 1000


class Answers:
    def __init__(self, given: Sequence[Answer], extras: Extras) -> None:
        main, study = extras.main, contents_of(extras.main.study)
        self.found = {name: [own for own in given if name_of(own) == name] for name in ANSWERS}
        for own in given:
            # Actions may come from an average, whose heaviest model need not be the best.
            same = name_of(own) == "actions" or own.fit.model == main.model
            if not same or contents_of(own.fit.study).fingerprint() != study.fingerprint():
                raise StudyError(f"extras: ask {name_of(own)} of the report's best or only model.")
        self.refusals = dict[str, list[str]]()
        if not main.converged:
            return
        average = next((own for own in extras.others if isinstance(own, Average)), main)
        self._evidence = extras.evidence
        self._ask("contributions", [partial(contributions, main)])
        self._ask("actions", [partial(actions, average)] * bool(study.plan.actions))
        self._ask("required", self._to_recover(main))
        curved = dict.fromkeys(curved_effects(main).values())
        self._ask("optimum", [partial(optimum, main, name) for name in curved])

    def _ask(self, name: str, questions: Sequence[Callable[..., Answer]]) -> None:
        """Unless the user has given an answer of that kind."""
        for ask in [] if self.found[name] else questions:
            try:
                self.found[name].append(ask(evidence=self._evidence))
            except StudyError as error:
                self.refusals.setdefault(name, []).append(f"No answer was found for {error}")

    def _to_recover(self, main: Fit) -> Sequence[Callable[..., Answer]]:
        """After a decline, what each established covariate would have to be to undo it."""
        study, why = contents_of(main.study), self.first("contributions")
        if study.members or not isinstance(why, Contributions) or why.total["upper"].item() >= 0:
            return []
        established = (
            why.table[why.table["verdict"].isin([ESTABLISHED, RIVALLED])]
            .sort_values("estimate")
            .index
        )
        covariates = dict.fromkeys(
            own for name in established for own in study.design.sources(name)
        )
        before, after = read_periods(study, study.followed, None, None)
        numbers = main.abundance.set_index(["stage", "year"]).loc[study.followed].loc[before]
        goal = float(f"{np.exp(numbers['log_abundance'].mean()):.2g}")
        stage = Words(main.study).stage(study.followed)
        then = f"In {period(before)} there were about {rounded(goal)} {stage}."

        def ask(name: str, evidence: Evidence | None) -> Answer:
            years = after[[0, -1]].tolist()
            found = required(
                main, name, abundance=goal, resample=years, evidence=evidence, draws=_DRAWS
            )
            return replace(found, sentences=[then, *found.sentences])

        return [partial(ask, name) for name in covariates][:_MOST_REQUIRED]

    def first(self, name: str) -> Answer | None:
        return next(iter(self.found[name]), None)

    def tables(self) -> dict[str, pd.DataFrame]:
        found = {n: [own.table.reset_index() for own in each] for n, each in self.found.items()}
        return {name: pd.concat(tables) for name, tables in found.items() if tables}

    def methods(self) -> list[str]:
        return [
            "We divided the change in mean log abundance among its sources by their Shapley "
            "values, holding each in turn at its mean over the earlier period."
            * bool(self.found["contributions"]),
            "We compared the actions on the same simulated futures, with uncertainty in the "
            "parameters, the last abundances and the process." * bool(self.found["actions"]),
        ]

    def add_to(self, page: Page) -> None:
        for name, (heading, caption) in ANSWERS.items():
            if self.found[name] or name in self.refusals:
                page.heading(heading)
                page.add(self.refusals.get(name, []))
            for own in self.found[name]:
                several = bool(own.fit.study.populations) and name in ("contributions", "actions")
                # The findings have the sentences of these two, and one population's actions.
                told = own in (self.first("contributions"), self.first("actions"))
                page.add(own.sentences[0] if told else " ".join(own.sentences))
                dots = (
                    f"Each dot is a population. The file {name}.csv has them all, with intervals."
                )
                with page.group("pairs answer"):
                    page.figure(answer_plots.answer(own), dots if several else caption)
                    if isinstance(own, Contributions) and not several:
                        with page.group(""):
                            page.add(shown_of(own), stages_shown(own))
                if name == "actions" and told and not several:
                    continue
                page.add(shown_of(own) if name in ("actions", "changes") else "")
                with page.group("aside"):
                    page.add(own.notes)
