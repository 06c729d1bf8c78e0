"""The report's sections and the tables for profiles, diagnostics, averages and the like."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.analysis.average import Average, averaged_impact
from maunderderiso.lifecycle.analysis.bootstrap import Bootstrap
from maunderderiso.lifecycle.analysis.diagnose import OK, Diagnostics
from maunderderiso.lifecycle.analysis.evidence import Evidence
from maunderderiso.lifecycle.analysis.intervals import PARAMETERS
from maunderderiso.lifecycle.analysis.profile import Profile
from maunderderiso.lifecycle.analysis.project import Projection
from maunderderiso.lifecycle.analysis.scenario_set import scenarios_of
from maunderderiso.lifecycle.analysis.simulate import simulate
from maunderderiso.lifecycle.fitting.fit import Fit
from maunderderiso.lifecycle.model.prepared import prepare
from maunderderiso.lifecycle.report import trust_plots
from maunderderiso.lifecycle.report.calibrated import KINDS, Calibrated, is_calibrated, main_columns
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting import projection_plot
from maunderderiso.reporting.display import parts_of
from maunderderiso.reporting.page import Page

TABLE_NAMES = (
    *("diagnostics", "residuals", "leave_one_out", "retrospective", "self_test", "profiles"),
    *("average_coefficients", "average_abundance", "average_impact", "bootstrap_effects"),
    *("bootstrap_impacts", "bootstrap_repeats", "projection", "projection_risks", "evidence"),
    *(f"intervals_{kind}" for kind in KINDS),
)
_SECTIONS = (Evidence, Diagnostics, Average, Bootstrap, Projection)
_SIMULATIONS_SHOWN, _EVIDENCE_ROWS = 20, 12


class Extras:
    """Further results about a report's main fit, each of which adds a section and tables."""

    def __init__(self, results: Sequence[Any], main: Fit) -> None:
        self.calibrated = Calibrated(filter(is_calibrated, results), main)
        results = [result for result in results if not is_calibrated(result)]
        self.main, self.tables = main, self.calibrated.files()
        self.profiles = [result for result in results if isinstance(result, Profile)]
        self.others = [result for result in results if isinstance(result, _SECTIONS)]
        if len(self.profiles) + len(set(map(type, self.others))) < len(results):
            raise StudyError(
                "extras: give profiles, intervals, and at most one result each of evidence, "
                "diagnose, average, bootstrap and project."
            )
        self.evidence = next((r for r in self.others if isinstance(r, Evidence)), None)
        own = prepare(main.study).digest
        for result in self.others:
            fit = result.fits[0] if isinstance(result, Average) else result
            study = fit.study if isinstance(fit, Fit | Bootstrap) else fit.fit.study
            if contents_of(study).fingerprint() != contents_of(main.study).fingerprint():
                raise StudyError("extras: one is a result for different data. Leave it out.")
            if isinstance(result, Bootstrap | Evidence) and prepare(study).digest != own:
                kind = type(result).__name__.lower()
                raise StudyError(f"extras: the {kind} is of a different study. Leave it out.")
            if isinstance(result, Evidence | Diagnostics | Projection) and (
                result.fit.model != main.model or abs(result.fit.loglik - main.loglik) > 1e-3
            ):
                raise StudyError(
                    "extras: test, diagnose and project the report's best or only model."
                )
        for profile in self.profiles:
            value, se = main.parameters[["estimate", "se"]].reindex([profile.name]).iloc[0]
            if (
                profile.name not in main.parameters.index
                or abs(value - profile.estimate) > 0.01 * se
            ):
                raise StudyError("extras: profile the report's best or only model.")

    def cautions(self) -> list[str]:
        """What belongs among the findings."""
        found = list(self.evidence.notes) if self.evidence else []
        found += self.calibrated.cautions()
        for result in self.others:
            if isinstance(result, Diagnostics):
                found += [
                    f"{c}: {detail}"
                    for c, verdict, detail in result.table.to_numpy()
                    if verdict != OK
                ]
            if isinstance(result, Bootstrap) and result.false_selection_rate > 0:
                found.append(
                    "In simulations with no true effects, this search still chose some "
                    f"{result.false_selection_rate:.0%} of the time."
                )
        return found

    def add_to(self, page: Page, title: str) -> None:
        if self.others or self.profiles or self.calibrated:
            page.heading("How far to trust it")
        if self.calibrated:
            self._intervals(page, title)
        if self.profiles:
            self._profiles(page, title)
        for result in self.others:
            getattr(self, f"_{type(result).__name__.lower()}")(page, title, result)

    def _intervals(self, page: Page, title: str) -> None:
        page.heading(f"Calibrated intervals of the {title} model", 3)
        page.add(
            "Intervals that are marked as calibrated had their width set by refitting the model to "
            "studies simulated from it. All others, and those in the figures, are 1.96 standard "
            "errors to each side, which is too short when the years are few. The files whose "
            "names start with intervals_ have every calibrated one."
        )
        if (table := self.calibrated.of(self.main, PARAMETERS)) is not None:
            page.add(main_columns(table))

    def _profiles(self, page: Page, title: str) -> None:
        rows = [
            (p.name, p.estimate, p.level, p.lower, p.upper, " ".join(p.problems))
            for p in self.profiles
        ]
        columns = ["parameter", "estimate", "level", "lower", "upper", "problems"]
        self.tables["profiles"] = pd.DataFrame(rows, columns=columns)
        page.heading(f"Profile intervals of the {title} model", 3)
        page.add(self.tables["profiles"])
        page.figure(
            trust_plots.profile(self.profiles), "Profile likelihoods, with intervals shaded."
        )

    def _evidence(self, page: Page, title: str, result: Evidence) -> None:
        self.tables["evidence"] = table = result.table.reset_index()
        shown = table.sort_values(["p_adjusted", "statistic"], ascending=[True, False])
        shown = shown[shown["in_best"] | (np.arange(len(shown)) < _EVIDENCE_ROWS)]
        headers = {"effect": "Effect", "verdict": "Verdict", "p_adjusted": "Adjusted p"}
        headers |= {"estimate": "Coefficient", "detectable": "Detectable size"}
        headers |= {"stand_ins": "Could be replaced by"}
        page.heading("Each candidate against chance", 3)
        page.add(
            "The adjusted p is how often a search of all the candidates would find something as "
            "strong if this one did nothing. The coefficient is that with only the established "
            "effects beside it. This study would establish an effect of the detectable size four "
            "times in five, and could well miss a smaller one. evidence.csv has every candidate.",
            shown.round({"p_adjusted": 3})[list(headers)].rename(columns=headers),
        )

    def _diagnostics(self, page: Page, title: str, result: Diagnostics) -> None:
        tables = {name: getattr(result, name) for name in TABLE_NAMES[1:5]}
        self.tables |= {"diagnostics": result.table} | {n: t for n, t in tables.items() if len(t)}
        page.heading(f"Diagnostics of the {title} model", 3)
        page.add(result.table)
        page.figure(
            trust_plots.diagnostics(result),
            "Residuals should be standard normal: about 95% in the grey band.",
        )
        if len(result.self_test):
            made = simulate(result.fit, n=_SIMULATIONS_SHOWN)
            page.figure(
                trust_plots.simulations(result.fit.study, made),
                "The surveys, and simulations of them from the fit.",
            )

    def _last_year(self, table: pd.DataFrame) -> pd.DataFrame:
        study = self.main.study
        last = table[
            (table["year"] == study.years[-1]) & (table["stage"] == contents_of(study).followed)
        ]
        return last.drop(columns=["log_ratio", "log_ratio_se"], errors="ignore")

    def _average(self, page: Page, title: str, result: Average) -> None:
        impacts, notes = [], list(result.notes)
        for name, scenario in scenarios_of(self.main.study).items():
            try:
                impacts.append(averaged_impact(result, scenario).assign(scenario=name))
            except StudyError as error:
                notes.append(f"Scenario '{name}' was not averaged: {error}")
        self.tables["average_coefficients"] = result.coefficients.reset_index()
        self.tables["average_abundance"] = result.abundance
        page.heading("Averaged over models", 3)
        page.add(
            f"{len(result.fits)} distinct models, by Akaike weight. The intervals "
            "include the differences between them.",
            notes,
        )
        page.figure(trust_plots.average(result), "Support for each effect, and its averaged size.")
        if impacts:
            self.tables["average_impact"] = pd.concat(impacts)
            page.add(
                "Averaged impact ratios in the last year:", self._last_year(pd.concat(impacts))
            )

    def _bootstrap(self, page: Page, title: str, result: Bootstrap) -> None:
        self.tables["bootstrap_effects"] = result.effects.reset_index()
        self.tables |= {"bootstrap_impacts": result.impacts, "bootstrap_repeats": result.repeats}
        page.heading("The search, repeated on simulated studies", 3)
        page.add(str(parts_of(result)[0]).split("\n", 1)[1])
        page.figure(trust_plots.bootstrap(result), "How often the search chose each effect.")
        page.add(
            "Impact ratios in the last year, with 95% intervals that include the choice of model:",
            self._last_year(result.impacts),
        )

    def _projection(self, page: Page, title: str, result: Projection) -> None:
        self.tables |= {"projection": result.table, "projection_risks": result.risks.reset_index()}
        page.heading(f"Projection from the {title} model", 3)
        page.add(
            *parts_of(result),
            "p_growth is the chance of ending above the last fitted year, and p_below of "
            "falling under the threshold in any year.",
        )
        page.figure(projection_plot.projection(result), "Median projections, with 95% intervals.")
