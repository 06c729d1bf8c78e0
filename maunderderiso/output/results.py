"""Writing a results folder: the tables, the report and the saved result."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from maunderderiso import storage
from maunderderiso.analysis.result import Selection
from maunderderiso.analysis.scenario_set import ScenarioSet, run_scenarios
from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.fit import Fit

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SEARCH_TABLES = ("density", "models", "steps", "weights", "pruning")
_IMPACT_COLUMNS = (
    *("model", "scenario", "year", "stage", "log_abundance", "log_abundance_se", "log_scenario"),
    *("log_scenario_se", "log_ratio", "log_ratio_se", "ratio", "lower", "upper", "converged"),
)


def _as_text(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
        else cell
    )


def csv_bytes(table: pd.DataFrame) -> bytes:
    safe = table.rename(columns=_as_text)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].map(_as_text)
    return safe.to_csv(index=False, lineterminator="\n").encode()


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
    result: Selection | Fit, folder: str | os.PathLike[str], extras: Sequence[Any] = ()
) -> None:
    """Write what `maunderderiso run` does: report.html, the tables, and the saved result.

    The study's impact scenarios are run first. Either every file is replaced or none is.

    Args:
        result: A selection or a fit.
        folder: Where to write. It is made if need be.
        extras: Results of `profile`, `diagnose`, `average`, `bootstrap` and `project` to include.
    """
    # matplotlib is slow to import
    from maunderderiso.output.extras import TABLE_NAMES, Extras
    from maunderderiso.output.report import build_report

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
    saved_name, path = "selection.json" if selection else "fit.json", Path(folder)
    check_folder(path, saved_name)
    stale = [path / f"{name}.csv" for name in TABLE_NAMES if name not in further.tables]
    stale = [file for file in stale if file.is_file() and (path / saved_name).exists()]
    storage.write_files(path, files | {saved_name: result._archive(), "report.html": report})
    # An earlier run's extras took time to make, but must not pass for this run's.
    with storage.writing_to(path):
        for file in stale:
            file.replace(file.with_suffix(".earlier.csv"))


def check_folder(folder: Path, saved_name: str) -> None:
    """Refuse a folder that cannot be written, or that would end up a mix of two analyses."""
    other = {"selection.json": "fit.json", "fit.json": "selection.json"}[saved_name]
    with storage.writing_to(folder):
        nearest = next(
            path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
        )
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise StudyError(
                f"{folder} cannot be written: {nearest} is not a writable folder. Choose another."
            )
        if (folder / other).exists() and (folder / "report.html").exists():
            raise StudyError(
                f"{folder} holds the results of a {other.removesuffix('.json')}, which these would "
                "partly overwrite. Choose another folder."
            )
