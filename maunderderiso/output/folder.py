"""A results folder's files: safe CSV, and replacing one run's files by the next's."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from maunderderiso import storage
from maunderderiso.errors import StudyError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# Each kind of saved result, which is KIND.json in its folder, and the class that holds it.
KINDS = {
    "selection": "analysis.result.Selection",
    "fit": "lifecycle.fit.Fit",
    "competing_risks": "entrainment.risks.fit.CompetingRisks",
    "facility_counts": "entrainment.facilities.fit.FacilityCounts",
    "salvage_rule": "entrainment.salvage.SalvageRule",
    "occupancy": "surveys.patches.Occupancy",
    "dynamic_occupancy": "surveys.patches.DynamicOccupancy",
    "n_mixture": "surveys.mixture.NMixture",
    "regional_abundance": "surveys.regional.RegionalAbundance",
    "simulation": "individual.simulation.Simulation",
}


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


def check_folder(folder: Path, kind: str) -> None:
    """Refuse a folder that cannot be written, or that would end up a mix of two analyses."""
    with storage.writing_to(folder):
        nearest = next(
            path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
        )
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise StudyError(
                f"{folder} cannot be written: {nearest} is not a writable folder. Choose another."
            )
        for other in KINDS.keys() - {kind}:
            if (folder / f"{other}.json").exists() and (folder / "report.html").exists():
                raise StudyError(
                    f"{folder} holds the results of a {other.replace('_', ' ')}, which these "
                    "would partly overwrite. Choose another folder."
                )


def replace_results(
    folder: Path, kind: str, saved: bytes, files: Mapping[str, bytes], optional: Iterable[str]
) -> None:
    """An earlier run's `optional` tables took time to make, but must not pass for this run's."""
    check_folder(folder, kind)
    stale = [folder / f"{name}.csv" for name in optional if f"{name}.csv" not in files]
    stale = [file for file in stale if file.is_file() and (folder / f"{kind}.json").exists()]
    storage.write_files(folder, {**files, f"{kind}.json": saved})
    with storage.writing_to(folder):
        for file in stale:
            file.replace(file.with_suffix(".earlier.csv"))
