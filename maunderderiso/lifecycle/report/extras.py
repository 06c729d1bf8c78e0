"""The report's sections and the tables for profiles, diagnostics, averages and the like."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from covariates.shapes import knot_name
from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.analysis.checks import hindcast
from maunderderiso.lifecycle.analysis.checks.diagnose import Diagnostics
from maunderderiso.lifecycle.analysis.checks.hindcast import Hindcast, without_skill
from maunderderiso.lifecycle.analysis.choice.average import Average, averaged_impact
from maunderderiso.lifecycle.analysis.choice.bootstrap import Bootstrap
from maunderderiso.lifecycle.analysis.choice.evidence import Evidence, study_as_tested
from maunderderiso.lifecycle.analysis.scenarios.project import Projection
from maunderderiso.lifecycle.analysis.scenarios.scenario_set import scenarios_of
from maunderderiso.lifecycle.analysis.scenarios.simulate import simulate
from maunderderiso.lifecycle.analysis.uncertainty.profile import Profile
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.model.prepared import prepare
from maunderderiso.lifecycle.report import hindcast_plot, population_sections, trust_plots
from maunderderiso.lifecycle.report.calibrated import KINDS, Calibrated, is_calibrated
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.study import at_knots, contents_of
from maunderderiso.reporting import projection_plot
from maunderderiso.reporting.display import capital, change_text, parts_of, percent, ranged, rounded
from maunderderiso.reporting.page import Page

TABLE_NAMES = (
    *("diagnostics", "residuals", "leave_one_out", "retrospective", "self_test", "profiles"),
    *("average_coefficients", "average_abundance", "average_impact", "bootstrap_effects"),
    *("bootstrap_impacts", "bootstrap_repeats", "projection", "projection_risks", "evidence"),
    *("evidence_density", "hindcast", "hindcast_scores"),
    "projection_together",
    *(f"intervals_{kind}" for kind in KINDS),
)
_SECTIONS = (Evidence, Hindcast, Diagnostics, Average, Bootstrap, Projection)
_SIMULATIONS_SHOWN, _EVIDENCE_ROWS = 20, 12


class Extras:
    """Further results about a report's main fit, each of which adds a section and tables."""

    def __init__(self, results: Sequence[Any], main: Fit) -> None:
        self.calibrated = Calibrated(filter(is_calibrated, results), main)
        results = [result for result in results if not is_calibrated(result)]
        self.main, self.tables, self.words = main, self.calibrated.files(), Words(main.study)
        self.profiles = [result for result in results if isinstance(result, Profile)]
        self.others = [result for result in results if isinstance(result, _SECTIONS)]
        if len(self.profiles) + len(set(map(type, self.others))) < len(results):
            raise StudyError(
                "extras: give profiles, intervals, and at most one result each of evidence, "
                "hindcast, diagnose, average, bootstrap and project."
            )
        self.hindcast = next((r for r in self.others if isinstance(r, Hindcast)), None)
        self.evidence = next((r for r in self.others if isinstance(r, Evidence)), None)
        own = prepare(at_knots(main.study, {})).digest
        for result in self.others:
            fit = result.fits[0] if isinstance(result, Average) else result
            study = fit.study if isinstance(fit, Fit | Bootstrap) else fit.fit.study
            if contents_of(study).fingerprint() != contents_of(main.study).fingerprint():
                raise StudyError("extras: one is a result for different data. Leave it out.")
            study = at_knots(study, {})
            if isinstance(result, Bootstrap | Evidence) and prepare(study).digest != own:
                kind = type(result).__name__.lower()
                raise StudyError(f"extras: the {kind} is of a different study. Leave it out.")
            averaged = isinstance(result, Projection) and result.average is not None
            if (
                isinstance(result, Evidence | Hindcast | Diagnostics | Projection)
                and not averaged
                and (result.fit.model != main.model or abs(result.fit.loglik - main.loglik) > 1e-3)
            ):
                raise StudyError(
                    "extras: test, diagnose and project the report's best or only model."
                )
        for profile in self.profiles:
            value, se = main.parameters[["estimate", "se"]].reindex([profile.name]).iloc[0]
            se = 0.0 if profile.name in map(knot_name, main.effects) else se
            if (
                profile.name not in main.parameters.index
                or abs(value - profile.estimate) > 0.01 * se
            ):
                raise StudyError("extras: profile the report's best or only model.")

    def add_to(self, page: Page, title: str) -> None:
        if self.others or self.profiles:
            page.heading("How far to trust it")
        if self.profiles:
            self._profiles(page, title)
        for result in self.others:
            getattr(self, f"_{type(result).__name__.lower()}")(page, title, result)

    def _profiles(self, page: Page, title: str) -> None:
        rows = [
            (p.name, p.estimate, p.level, p.lower, p.upper, " ".join(p.problems))
            for p in self.profiles
        ]
        columns = ["parameter", "estimate", "level", "lower", "upper", "problems"]
        self.tables["profiles"] = pd.DataFrame(rows, columns=columns)
        page.heading(f"Profile intervals of the {title} model", 3)
        shown = self.words.oriented(self.tables["profiles"].set_index("parameter")).reset_index()
        shown.insert(0, "Meaning", [self.words.parameter(n, self.main) for n in shown["parameter"]])
        page.add(
            "A profile interval follows the likelihood itself, so it need not be symmetric. A name "
            "that starts with log_, logit_ or atanh_ is on that scale.",
            shown,
        )
        turned = [
            replace(
                p, lower=-p.upper, upper=-p.lower, table=p.table.assign(value=-p.table["value"])
            )
            if self.words.is_turned(p.name)
            else p
            for p in self.profiles
        ]
        page.figure(
            trust_plots.profile(turned),
            "How the fit worsens as each parameter moves from its estimate. The interval is "
            "shaded.",
        )

    def _evidence(self, page: Page, title: str, result: Evidence) -> None:
        self.tables["evidence"] = result.table.reset_index()
        table = result.table.sort_values(["p_adjusted", "statistic"], ascending=[True, False])
        table, words = (
            table[table["in_best"] | (np.arange(len(table)) < _EVIDENCE_ROWS)],
            Words(study_as_tested(result)),
        )
        sizes = words.sizes(table, ["estimate", "detectable"]).clip(-50, 50)
        columns = {
            "Effect": [words.effect(name) for name in table.index],
            "Verdict": table["verdict"],
            "Adjusted p": table["p_adjusted"].round(3).where(table["note"] == ""),
            "For a rise of": [words.rise(name).amount for name in table.index],
            "Change in this test": [change_text(np.exp(size)) for size in sizes["estimate"]],
            "Smallest that it could show": [
                words.detectable(str(name), size) for name, size in sizes["detectable"].items()
            ],
            "Rivals": table["rivals"].str.replace(" ", ", "),
            "note": [
                f"could be replaced by {words.effects(names.split())}" if names else note
                for names, note in table[["stand_ins", "note"]].to_numpy()
            ],
        }
        page.heading("Each candidate against chance", 3)
        page.add(
            "The adjusted p is how often a search of all the candidates would find something as "
            "strong if this one did nothing. In this test an effect has only a trend and the "
            "established ones beside it, so its change differs from that in the model. This study "
            "would establish the smallest change shown four times in five, and could well miss a "
            "lesser one. The file evidence.csv has every candidate."
            + " The test takes an effect to be the same in every population, or in every group. If "
            "groups or populations have their own, the change is that of the clearest."
            * bool(result.fit.study.populations),
            pd.DataFrame(columns),
        )
        curves = result.density
        self.tables["evidence_density"] = curves.reset_index()
        page.heading("Crowding against chance", 3)
        columns = {
            "From": [words.transition(stage) for stage in curves.index],
            "Curve in the model": curves["form"].str.title(),
            "Verdict": curves["verdict"],
            "Adjusted p": curves["p_adjusted"].round(3),
            "note": curves["note"],
        }
        page.add(
            "Counts with errors in them can look crowded when they are not. The adjusted p is how "
            "often the best curve at any stage would gain as much, if this stage had none.",
            pd.DataFrame(columns),
        )

    def _hindcast(self, page: Page, title: str, result: Hindcast) -> None:
        self.tables |= {"hindcast": result.table, "hindcast_scores": result.scores.reset_index()}
        page.heading("Forecasts of the years that followed", 3)
        scores = result.scores
        columns = {
            "Method": scores.index.str.capitalize(),
            "Typical error, as a factor": np.exp(scores["rmse"]).map(rounded),
            "Within the 95% interval": scores["coverage"].map(percent),
            "Log score (higher is better)": scores["log_score"].round(2),
        }
        page.add(" ".join(hindcast.findings(result)), pd.DataFrame(columns), result.notes)
        page.figure(
            hindcast_plot.hindcast(result),
            "Each index (black line), and each method's forecast of it with a 95% interval."
            + f" At most {hindcast_plot.MOST_PANELS} series are drawn."
            * bool(result.fit.study.populations),
        )

    def _diagnostics(self, page: Page, title: str, result: Diagnostics) -> None:
        tables = {name: getattr(result, name) for name in TABLE_NAMES[1:5]}
        self.tables |= {"diagnostics": result.table} | {n: t for n, t in tables.items() if len(t)}
        page.heading(f"Diagnostics of the {title} model", 3)
        page.add(result.table.rename(columns={"detail": "What was found"}))
        page.figure(
            trust_plots.diagnostics(result),
            "A residual is how far an index is from its prediction, in standard deviations. About "
            "95% should be in the grey band, with no trend, and in order they should follow the "
            "line." + " The other panels show the checks in the table." * (len(result.table) > 3),
        )
        if result.fit.study.populations:
            if len(result.residuals):
                population_sections.add_residuals(page, result.fit, result.residuals)
        elif len(result.self_test):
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
        named = {name: s.description or name for name, s in scenarios_of(study).items()}
        columns = {
            "Scenario": last["scenario"].map(named),
            f"{capital(self.words.stage(contents_of(study).followed))} in {study.years[-1]}, as a "
            "multiple of those fitted (95% interval)": [
                ranged(*row) for row in last[["ratio", "lower", "upper"]].to_numpy()
            ],
        }
        return pd.DataFrame(columns)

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
        page.figure(
            trust_plots.average(result),
            "The support for each effect, and its size averaged over the models, with a 95% "
            "interval.",
        )
        if impacts:
            self.tables["average_impact"] = pd.concat(impacts)
            each = "The file average_impact.csv has each population's averaged impacts."
            page.add(each if self.main.study.populations else self._last_year(pd.concat(impacts)))

    def _bootstrap(self, page: Page, title: str, result: Bootstrap) -> None:
        self.tables["bootstrap_effects"] = result.effects.reset_index()
        self.tables["bootstrap_repeats"] = result.repeats
        page.heading("The search, repeated on simulated studies", 3)
        page.add(str(parts_of(result)[0]).split("\n", 1)[1])
        page.figure(trust_plots.bootstrap(result), "How often the search chose each effect.")
        if len(result.impacts):
            self.tables["bootstrap_impacts"] = result.impacts
            page.add(
                "These intervals include the uncertainty of choosing the model.",
                self._last_year(result.impacts),
            )

    def _projection(self, page: Page, title: str, result: Projection) -> None:
        self.tables |= {"projection": result.table, "projection_risks": result.risks.reset_index()}
        page.heading(f"Projection from the {title} model", 3)
        page.add(
            *parts_of(result),
            [
                n
                for n in (without_skill(self.hindcast) if self.hindcast else [])
                if n not in result.notes
            ],
            "Growth is ending above the last fitted year. Falling below the threshold counts in "
            "any year. The ratio is that of the last year's abundance to the baseline's.",
        )
        if result.fit.study.populations:
            self.tables["projection_together"] = result.together
        else:
            page.figure(projection_plot.projection(result), projection_plot.CAPTION)
