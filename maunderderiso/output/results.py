"""Writing a results folder: the tables, the report and the saved result."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from maunderderiso.analysis.result import Selection
from maunderderiso.analysis.scenario_set import ScenarioSet, run_scenarios
from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.fit import Fit
from maunderderiso.output.folder import csv_bytes, replace_results
from maunderderiso.result import Result

_SEARCH_TABLES = ("density", "models", "steps", "weights", "pruning")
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
        return h.join(fit.variance_explained).assign(converged=fit.converged).reset_index()

    def correlations(fit: Fit) -> pd.DataFrame:
        matrix = fit.correlations
        rows = [
            (a, b, matrix.at[a, b], fit.converged) for a in matrix.index for b in matrix.columns
        ]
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


def write_results(
    result: Selection | Fit | Result, folder: str | os.PathLike[str], extras: Sequence[Any] = ()
) -> None:
    """Write what `maunderderiso run` does: report.html, the tables, and the saved result.

    The study's impact scenarios are run first. Either every file is replaced or none is.

    Args:
        result: A selection or a fit, or a result of one of the neighbouring models.
        folder: Where to write. It is made if need be.
        extras: Results of `profile`, `diagnose`, `average`, `bootstrap` and `project` to include,
            or of a neighbouring model's own analyses.
    """
    # matplotlib is slow to import
    from maunderderiso.output.extras import TABLE_NAMES, Extras
    from maunderderiso.output.neighbours import write_neighbour
    from maunderderiso.output.report import build_report

    if isinstance(result, Result):
        return write_neighbour(result, Path(folder), extras)
    selection = result if isinstance(result, Selection) else None
    if isinstance(result, Selection):
        fits = {"best": result.best, "alternative": result.alternative}
    elif isinstance(result, Fit):
        fits = {"fitted": result}
    else:
        raise StudyError(f"Give a selection or a fit to write, not {type(result).__name__}.")
    scenarios = shown = run_scenarios(fits)
    distinct = dict(fits)
    if selection and selection.alternative.model == selection.best.model:
        del distinct["alternative"]
        impacts = {key: value for key, value in scenarios.impacts.items() if key[1] in distinct}
        shown = ScenarioSet(impacts, scenarios.skipped[::2])
    tables = _fit_tables(fits, scenarios)
    if selection:
        tables |= {name: getattr(selection, name) for name in _SEARCH_TABLES}
    further = Extras(extras, next(iter(fits.values())))
    report = build_report(distinct, shown, selection, further)
    files = {f"{name}.csv": csv_bytes(table) for name, table in (tables | further.tables).items()}
    kind, files["report.html"] = "selection" if selection else "fit", report
    replace_results(Path(folder), kind, result._archive(), files, TABLE_NAMES)
