"""The report's reference points, for a study of spawners or one that has a catch."""

import contextlib
from collections.abc import Mapping, Sequence

import pandas as pd

from maunderderiso.errors import StudyError, listing
from maunderderiso.lifecycle.analysis.scenarios.reference_points import reference_points
from maunderderiso.lifecycle.analysis.scenarios.scenario_set import catches
from maunderderiso.lifecycle.analysis.uncertainty.intervals import REFERENCE_POINTS
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.report import reference_plot
from maunderderiso.lifecycle.report.calibrated import Calibrated, has_reference_points
from maunderderiso.lifecycle.report.harvest import TOO_WIDE
from maunderderiso.lifecycle.report.rivals import Rival
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.closing import spawners_of
from maunderderiso.lifecycle.study.spawning import brood_stages
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting.display import capital, percent, ranged
from maunderderiso.reporting.page import Page

MEANINGS = {
    "S_MSY": "the spawners that give the largest lasting catch",
    "U_MSY": "the share caught to get that catch",
    "MSY": "that catch, each year",
    "S_gen": "the spawners that give S_MSY in one generation with no fishing",
    "S_eq": "the spawners in the long run with no fishing",
}


def shown(table: pd.DataFrame) -> dict[str, str]:
    rows = table[["estimate", "lower", "upper"]].iterrows()
    return {
        str(n): ranged(a, b, c, percent) if n == "U_MSY" else ranged(a, b, c)
        for n, (a, b, c) in rows
    }


class References:
    """`fits` are the distinct models to show, by name, with the main one first."""

    def __init__(self, fits: Mapping[str, Fit], calibrated: Calibrated) -> None:
        (self.title, self.main), self.calibrated = next(iter(fits.items())), calibrated
        self.graph = contents_of(self.main.study).graph
        self.spawners = self.graph.stages[spawners_of(self.graph)]
        self.tables, self.refusals = dict[str, pd.DataFrame](), dict[str, str]()
        for model, fit in fits.items() if has_reference_points(self.main.study) else ():
            try:
                self.tables[model] = reference_points(fit)
            except StudyError as error:
                self.refusals[model] = f"{model.capitalize()} model, {error}"

    def _main_table(self) -> pd.DataFrame:
        better = self.calibrated.of(self.main, REFERENCE_POINTS)
        return self.tables[self.title] if better is None else better

    def _cautions(self, table: pd.DataFrame) -> list[str]:
        numbers = self.main.abundance
        seen = numbers["estimate"][numbers["stage"] == self.spawners]
        estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy()[0]
        said = [f"These points are for {own}." for own in table.get("conditions", [])[:1]]
        if lower == 0:
            said.append("The data cannot rule out that the stock could sustain no catch.")
        elif upper > TOO_WIDE * lower:
            said.append("S_MSY is too uncertain to set a goal from.")
        if not seen[seen > 0].min() <= estimate <= seen.max():
            side = "above" if estimate > seen.max() else "below"
            said.append(f"S_MSY is {side} the spawners of every year, so no data test it.")
        return said

    def findings(self) -> list[str]:
        """For the first screen, where a life cycle's own catch already has its MSY."""
        if catches(self.main.study) or not (self.tables or self.refusals):
            return []
        if self.title in self.refusals:
            return [
                f"The {self.title} model has no reference points. Their section says why, and "
                "gives those of any other curve that has them."
            ]
        said, name = shown(self._main_table()), Words(self.main.study).stage(self.spawners)
        return [
            f"The maximum sustainable yield (MSY) is {said['MSY']} a year. It takes "
            f"{said['U_MSY']} of the fish, and leaves {said['S_MSY']} {name}, which is S_MSY. "
            f"With no fishing, {said['S_gen']} {name} would reach that in one generation (S_gen), "
            f"and the long-run level is {said['S_eq']}.",
            " ".join(["Other curves give other values.", *self._cautions(self._main_table())]),
        ]

    def methods(self) -> list[str]:
        return [
            "Reference points are those of the mean curve, at mean covariates and with no process "
            "error. S_gen is the fewest spawners that give S_MSY in one generation with no fishing."
        ] * bool(self.tables)

    def _harvest(self) -> str:
        if brood_stages(self.graph):
            return "The catch is a share of the recruits, and the rest spawn."
        if len(caught := catches(self.main.study)) == 1:
            return f"The harvest is the life cycle's own {listing(caught)}."
        return "The catch is taken to be a share of those that are about to spawn."

    def add_to(self, page: Page, rivals: Sequence[Rival]) -> None:
        if not (self.tables or self.refusals):
            return
        page.heading("Reference points")
        page.add(list(self.refusals.values()))
        if not self.main.model.density:
            page.add("To report on one curve, name it under [scenarios] in the study file.")
        tables = {f"{capital(model)} model": table for model, table in self.tables.items()}
        if (better := self.calibrated.of(self.main, REFERENCE_POINTS)) is not None:
            tables.pop(name := f"{capital(self.title)} model", None)
            tables = {f"{name}, calibrated": better} | tables
        for stage, form, other in (rival for rival in rivals if rival.form != "none"):
            label = f"With a {form.title()} curve (AICc {other.aicc - self.main.aicc:+.1f})"
            # A curve that has no reference points adds nothing to the comparison.
            with contextlib.suppress(StudyError):
                tables |= {label: reference_points(other)} if stage == self.spawners else {}
        if not tables:
            return
        page.add(
            "These are for average conditions and mean recruitment, with 95% intervals that take "
            f"the curve as given. {self._harvest()}"
            + " An AICc within 2 means that the data can hardly choose between two curves."
            * (len(tables) > len(self.tables)),
            pd.DataFrame(
                {"Point": {name: name for name in MEANINGS}}
                | {label: shown(table) for label, table in tables.items()}
            ).reset_index(drop=True),
            [f"{name} is {meaning}." for name, meaning in MEANINGS.items()],
        )
        label, first = next(iter(tables.items()))
        if said := self._cautions(first):
            page.add(f"{label}: {' '.join(said)}")
        if self.title in self.tables:
            notes = self._main_table().get("note", pd.Series(dtype=str))
            unstable = listing(notes.index[notes != ""])
            swings = [f"The stock would swing about {unstable}, and not settle."] * bool(unstable)
            page.add(swings)
            page.figure(
                reference_plot.reference_points(self.main),
                f"The {self.title} model's curve, with its 95% interval. Where it is above the "
                "line of replacement, there is a surplus to catch."
                + " It is for the productivity of the years named above."
                * bool(self.main.model.drifting),
            )
