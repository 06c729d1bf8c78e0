"""Writing a results folder: the tables, the report and the saved result."""

from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from maunderderiso.lifecycle.analysis.scenarios.scenario_set import ScenarioSet, run_scenarios
from maunderderiso.lifecycle.analysis.search.selection_result import Selection
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.report.alone import Alone
from maunderderiso.lifecycle.report.answer_sections import ANSWERS, Answers
from maunderderiso.lifecycle.report.answers.answer import Answer
from maunderderiso.lifecycle.report.extras import TABLE_NAMES, Extras
from maunderderiso.lifecycle.report.harvest import equilibria
from maunderderiso.lifecycle.report.opening import Opening
from maunderderiso.lifecycle.report.population_sections import PopulationReferences
from maunderderiso.lifecycle.report.reference_section import References
from maunderderiso.lifecycle.report.rivals import rivals_of
from maunderderiso.lifecycle.report.sections import build_report
from maunderderiso.reporting.folder import csv_bytes, replace_results
from maunderderiso.reporting.result import archive_of

_SEARCH_TABLES = ("density", "models", "steps", "weights", "pruning")
_OF_POPULATIONS = ("populations", "common_errors", "effects_alone", "common_harvest")
_IMPACT_COLUMNS = (
    *("model", "scenario", "year", "stage", "log_abundance", "log_abundance_se", "log_scenario"),
    *("log_scenario_se", "log_ratio", "log_ratio_se", "ratio", "lower", "upper", "converged"),
)


def _stacked(tables: Mapping[Any, pd.DataFrame], *keys: str) -> pd.DataFrame:
    return pd.concat(tables, names=[*keys, None]).reset_index(list(keys)).reset_index(drop=True)


def _fit_tables(fits: Mapping[str, Fit], scenarios: ScenarioSet) -> dict[str, pd.DataFrame]:
    def of_each(table: Any) -> pd.DataFrame:
        return _stacked({name: table(fit) for name, fit in fits.items()}, "model")

    def by_stage(fit: Fit) -> pd.DataFrame:
        h = fit.steepness[["form", "estimate", "se"]].rename(
            columns={"estimate": "h", "se": "h_se"}
        )
        if fit.study.populations:
            h.insert(0, "population", fit.steepness["population"])
            return h.assign(converged=fit.converged).reset_index()
        return h.join(fit.variance_explained).assign(converged=fit.converged).reset_index()

    def correlations(fit: Fit) -> pd.DataFrame:
        matrix = fit.correlations
        pairs = zip(product(matrix.index, matrix.columns), matrix.to_numpy().flat, strict=True)
        rows = [(a, b, value, fit.converged) for (a, b), value in pairs]
        return pd.DataFrame(rows, columns=["parameter", "other", "correlation", "converged"])

    impacts = {(model, name): result.table for (name, model), result in scenarios.impacts.items()}
    return {
        "parameters": of_each(
            lambda fit: fit.parameters.assign(converged=fit.converged).reset_index()
        ),
        "correlations": of_each(correlations),
        "abundance": of_each(lambda fit: fit.abundance),
        "process_errors": of_each(lambda fit: fit.process_errors),
        "stages": of_each(by_stage),
        "impact": _stacked(impacts, "model", "scenario")
        if impacts
        else pd.DataFrame(columns=_IMPACT_COLUMNS),
    }


def _population_tables(fits: Mapping[str, Fit]) -> dict[str, pd.DataFrame]:
    own = {name: fit.populations.assign(converged=fit.converged) for name, fit in fits.items()}
    tables = {"populations": _stacked(own, "model")}
    if common := {name: fit.common_errors for name, fit in fits.items() if fit.model.synchronous}:
        tables["common_errors"] = _stacked(common, "model")
    return tables


def _further(main: Fit, results: Sequence[Any]) -> tuple[Extras, Answers]:
    extras = Extras([own for own in results if not isinstance(own, Answer)], main)
    return extras, Answers([own for own in results if isinstance(own, Answer)], extras)


def findings_of(fit: Fit, extras: Sequence[Any]) -> str:
    """As text, without those that only a report works out."""
    return Opening({"fitted": fit}, None, *_further(fit, extras)).text()


def write_life_cycle(result: Selection | Fit, folder: Path, extras: Sequence[Any]) -> str:
    """Returns the report's findings, as text."""
    selection = result if isinstance(result, Selection) else None
    if isinstance(result, Selection):
        fits = {"best": result.best, "alternative": result.alternative}
    else:
        fits = {"fitted": result}
    scenarios = shown = run_scenarios(fits)
    distinct = dict(fits)
    if selection and selection.alternative.model == selection.best.model:
        del distinct["alternative"]
        impacts = {key: value for key, value in scenarios.impacts.items() if key[1] in distinct}
        shown = ScenarioSet(impacts, scenarios.skipped[::2])
    tables = _fit_tables(fits, scenarios)
    if selection:
        tables |= {name: getattr(selection, name) for name in _SEARCH_TABLES}
    further, answers = _further(next(iter(fits.values())), extras)
    tables |= answers.tables()
    if drifting := {name: fit.productivity for name, fit in fits.items() if fit.model.drifting}:
        tables["productivity"] = _stacked(drifting, "model")
    settled = equilibria(distinct)
    if settled.tables:
        tables["equilibrium"] = _stacked(settled.tables, "model", "maximize")
    main, alone = further.main, None
    if main.study.populations:
        tables |= _population_tables(fits)
        if main.converged and main.effects:
            tables["effects_alone"] = (alone := Alone(main)).table()
    kind_of = PopulationReferences if main.study.populations else References
    references, rivals = kind_of(distinct, further.calibrated), rivals_of(main)
    if isinstance(references, PopulationReferences) and references.fishery:
        tables["common_harvest"] = references.fishery.table
    if references.tables:
        points = {model: table.reset_index() for model, table in references.tables.items()}
        tables["reference_points"] = _stacked(points, "model")
    report, findings = build_report(
        distinct, shown, settled, references, rivals, selection, further, answers, alone
    )
    files = {f"{name}.csv": csv_bytes(table) for name, table in (tables | further.tables).items()}
    kind, files["report.html"] = "selection" if selection else "fit", report
    optional = (*TABLE_NAMES, "equilibrium", "reference_points", "productivity", *_OF_POPULATIONS)
    replace_results(folder, kind, archive_of(result), files, (*optional, *ANSWERS))
    return findings
