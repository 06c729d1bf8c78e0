"""The parts of the report's sections that have a row or a panel for each population."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from maunderderiso.errors import listing
from maunderderiso.lifecycle.analysis.scenarios.impact import Impact
from maunderderiso.lifecycle.fitted.fit import Fit, pooled_of
from maunderderiso.lifecycle.model.kinds import BETWEEN, EFFECT, INITIAL
from maunderderiso.lifecycle.report import population_plots
from maunderderiso.lifecycle.report.alone import Alone
from maunderderiso.lifecycle.report.calibrated import Calibrated
from maunderderiso.lifecycle.report.findings import drifted
from maunderderiso.lifecycle.report.fishery import Fishery, fishery
from maunderderiso.lifecycle.report.harvest import TOO_WIDE
from maunderderiso.lifecycle.report.reference_section import MEANINGS, References, shown
from maunderderiso.lifecycle.report.rivals import Rival
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.pooling import POPULATION, SEPARATE, SHARED, by_population
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting.display import counted, percent, ranged, rounded
from maunderderiso.reporting.page import Page

T = TypeVar("T")
# More than this would not fit a printed page.
_MOST_IN_A_FIGURE = 50


def _pieces(items: Sequence[T]) -> Iterator[Sequence[T]]:
    size = -(-len(items) // -(-len(items) // _MOST_IN_A_FIGURE))
    return (items[first : first + size] for first in range(0, len(items), size))


def _all(names: Sequence[str]) -> str:
    return listing(names, len(names))


def add_impact(page: Page, result: Impact, caption: str) -> None:
    stage = contents_of(result.fit.study).followed
    for names in _pieces(list(result.table[POPULATION].unique())):
        page.figure(
            population_plots.impact(result, stage, names), f"{caption} Bands are 95% intervals."
        )
    page.add(list(result.notes))


def add_effects(page: Page, title: str, fit: Fit, alone: Alone) -> None:
    words = Words(fit.study)
    page.heading("Each population, pooled and alone", 3)
    page.add(
        f"Blue is each population's own effect in the {title} model, and the band is the 95% "
        "interval of their mean. Orange is what the same curves and effects give when that "
        "population is fitted by itself. Pooling draws a vague estimate towards the mean. Look for "
        "a population whose own data are clear and disagree with the rest. A very long interval "
        "runs off the edge."
    )
    if alone.failures:
        page.add(
            f"† Alone, there is no estimate for {_all(list(alone.failures))}: the fit did NOT "
            "CONVERGE, or had too few data. The file effects_alone.csv says why."
        )
    with page.group("pairs"):
        for name in fit.model.effects:
            for names in _pieces(population_plots.in_order(fit, name)):
                page.figure(
                    population_plots.effect(fit, name, alone, names),
                    f"{words.opening(name)}: {words.place(name)}, with 95% intervals.",
                )


def add_residuals(page: Page, fit: Fit, residuals: pd.DataFrame) -> None:
    for names in _pieces(fit.study.populations):
        page.figure(
            population_plots.residuals(fit, residuals, names),
            "Each index is predicted from the earlier years of all the populations, and from that "
            "year's indices of those before it here. So a good or bad year that they share shows "
            "mostly in the first few.",
        )


def add_fits(page: Page, title: str, fit: Fit) -> None:
    study, words, series = contents_of(fit.study), Words(fit.study), population_plots.series_of(fit)
    for kind in () if study.is_brood_table else dict.fromkeys(own[1:] for own in series):
        for some in _pieces([own for own in series if own[1:] == kind]):
            page.figure(
                population_plots.surveys(fit, some),
                f"The {title} model, with its 95% interval, and survey {kind[1]}. Each panel has "
                "its own scale.",
            )
    for stage in study.graph.leaving:
        for names in _pieces(fit.study.populations):
            page.figure(
                population_plots.curves(fit, [(name, stage) for name in names]),
                f"From {words.transition(stage)}, in the {title} model. A curve that bends shows "
                "crowding. The points are the model's estimates for each year.",
            )
    for stage in drifted(fit):
        for names in _pieces(fit.study.populations):
            page.figure(
                population_plots.productivity(fit, [stage], names),
                f"Productivity from {words.transition(stage)}, with its 95% interval, on one "
                "scale. It may drift a little each year, and the model does not say why.",
            )
    common = bool(population_plots.shared_years(fit))
    page.heading("Good and bad years" + " in common" * common, 3)
    page.figure(
        population_plots.errors(fit),
        "What the effects leave unexplained, by the year in which the stage was left. Above zero "
        "is a good year. "
        + (
            "The blue line is the year effect that the populations share, with its 95% interval."
            if common
            else "This model has no common year effect. Lines that move together suggest one."
        ),
    )


def tabled_apart(fit: Fit) -> list[str]:
    """The effects' coefficients, and the parameters that each population has separately."""
    entries = pooled_of(fit).reporter.entries
    return [e.parameter.name for e in entries if e.rule == SEPARATE or e.parameter.kind is EFFECT]


def add_own_parameters(page: Page, fit: Fit) -> None:
    """A column for each parameter in which the populations differ, other than the effects."""
    entries, table = pooled_of(fit).reporter.entries, fit.populations
    differing = {
        e.parameter._replace(whose="").name
        for e in entries
        if e.rule != SHARED and e.parameter.kind not in (BETWEEN, EFFECT, INITIAL)
    }
    table, words = table[table["parameter"].isin(differing)], Words(fit.study)
    natural = table[["natural", "natural_lower", "natural_upper"]].to_numpy()
    cells = table.assign(cell=[ranged(*row) for row in natural])
    wide = cells.pivot(index=POPULATION, columns="parameter", values="cell")
    wide = wide.reindex(index=fit.study.populations, columns=table["parameter"].unique())
    wide = wide.fillna("–").rename(columns=lambda name: words.parameter(name, fit))
    about = contents_of(fit.study).about
    page.add(
        "Variation between populations is a standard deviation, on the scale of estimation: for a "
        "and b, the log scale. The file populations.csv has each population's own value of every "
        "parameter." + " These are the ones that differ, with 95% intervals." * bool(wide.size),
        about[["group"]].join(wide).reset_index() if wide.size else "",
    )


class PopulationReferences(References):
    """Each population's reference points, and what one harvest rate would do to them all."""

    def __init__(self, fits: Mapping[str, Fit], calibrated: Calibrated) -> None:
        super().__init__(fits, calibrated)
        points = self.tables.get(self.title)
        self.fishery = None if points is None else fishery(self.main, points)

    def _trade_off(self, found: Fishery) -> list[str]:
        best, count = found.best, int(found.best["populations"])
        over, lost = (round(count * best[column]) for column in ("overfished", "lost"))
        said = [
            "If one harvest rate were taken from every population, the total yield would be "
            f"largest at {percent(best['harvest_rate'])}, with {rounded(best['total_yield'])} a "
            f"year. That would overfish {over} of {count} populations"
            + f", and {lost} would die out" * bool(lost)
            + "."
        ]
        if (safe := found.safe) is not None:
            said.append(
                f"The highest rate that overfishes none is {percent(safe['harvest_rate'])}, which "
                f"gives {percent(safe['total_yield'] / best['total_yield'])} of that yield."
            )
        limits = self.tables[self.title].loc[["MSY"]]
        if vague := int((limits["upper"] > TOO_WIDE * limits["lower"]).sum()):
            said.append(
                f"The MSY of {counted(vague, 'population')} is uncertain over {TOO_WIDE}-fold."
            )
        stated = dict.fromkeys(filter(None, limits.get("conditions", [])))
        if stated:
            said.append(f"It is for {next(iter(stated))}{', or as noted' * (len(stated) > 1)}.")
        if found.failing:
            said.append(f"Even unfished, {_all(found.failing)} would die out.")
        if found.left_out:
            said.append(f"This leaves out {_all(found.left_out)}, for want of a U_MSY.")
        return [*said, "These figures have no intervals, and other curves give other values."]

    def findings(self) -> list[str]:
        if self.fishery:
            return [" ".join(self._trade_off(self.fishery))]
        said = f"The {self.title} model has no reference points. Their section says why."
        return [said] * bool(self.refusals)

    def methods(self) -> list[str]:
        return super().methods() + [
            "For a common harvest rate, we summed the populations' equilibrium yields, and counted "
            "one as overfished if the rate was above its estimate of U_MSY."
        ] * bool(self.fishery)

    def _doubts(self, name: str, table: pd.DataFrame) -> list[str]:
        numbers = self._spawners[self._spawners[POPULATION] == name]["estimate"]
        (estimate, lower, upper), said = table[["estimate", "lower", "upper"]].to_numpy()[0], []
        if np.isnan(estimate):
            return ["none; the reason is below"]
        if lower == 0:
            said.append("may sustain no catch")
        elif upper > TOO_WIDE * lower:
            said.append("too uncertain for a goal")
        if estimate > numbers.max() or estimate < numbers[numbers > 0].min():
            said.append("S_MSY is outside the data")
        if any(table.get("note", [])):
            said.append("would not settle")
        return said

    @cached_property
    def _spawners(self) -> pd.DataFrame:
        return self.main.abundance.query("stage == @self.spawners")

    def add_to(self, page: Page, rivals: Sequence[Rival]) -> None:
        if not (self.tables or self.refusals):
            return
        page.heading("Reference points")
        page.add(list(self.refusals.values()))
        if not self.fishery:
            return
        each = {str(n): t for n, t in self.tables[self.title].groupby(POPULATION, sort=False)}
        rows = [
            {POPULATION: name, **shown(table), "note": "; ".join(self._doubts(name, table))}
            for name, table in each.items()
        ]
        said = {
            name: [table["note"].iloc[0]]
            if table["estimate"].isna().all()
            else [f"The points are for {own}." for own in table.get("conditions", [])[:1] if own]
            for name, table in each.items()
        }
        page.add(
            f"These are the {self.title} model's, for average conditions and mean recruitment, "
            f"with 95% intervals that take the curve as given. {self._harvest()}",
            [f"{name} is {meaning}." for name, meaning in MEANINGS.items()],
            # The note is on S_MSY, and must not be off a phone's screen when that is on it.
            pd.DataFrame(rows)[list(dict.fromkeys([POPULATION, "S_MSY", "note", *MEANINGS]))],
            by_population(said),
        )
        page.heading("One harvest rate for all", 3)
        page.add(
            "This matters where the populations share a fishery, and are counted in the same "
            "units. A population is overfished when the rate is above its own U_MSY.",
            " ".join(self._trade_off(self.fishery)),
        )
        page.figure(
            population_plots.trade_off(self.fishery),
            "The long-run total yield and the share of populations that are overfished, as a "
            "common harvest rate rises. The last panel sets one against the other, with some rates "
            "marked.",
        )
