"""A results folder's files: safe CSV, and replacing one run's files by the next's."""

import importlib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from maunderderiso.compute import atomic
from maunderderiso.errors import StudyError, listing
from maunderderiso.reporting import archives
from maunderderiso.reporting.ownership import LEDGER, Ownership

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# Each kind of saved result, which is KIND.json in its folder, and the class that holds it.
KINDS = {
    "selection": "lifecycle.analysis.search.selection_result.Selection",
    "fit": "lifecycle.fitted.fit.Fit",
    "competing_risks": "entrainment.risks.fit.CompetingRisks",
    "facility_counts": "entrainment.facilities.fit.FacilityCounts",
    "salvage_rule": "entrainment.salvage.fit.SalvageRule",
    "occupancy": "surveys.occupancy_fit.Occupancy",
    "dynamic_occupancy": "surveys.occupancy_fit.DynamicOccupancy",
    "multistate_occupancy": "surveys.occupancy_fit.MultistateOccupancy",
    "n_mixture": "surveys.mixture_fit.NMixture",
    "regional_abundance": "surveys.regional_fit.RegionalAbundance",
    "simulation": "individual.simulation.Simulation",
    "marginal": "general.marginalize.fit.MarginalFit",
    "posterior": "posterior.result.Posterior",
}
# The tables that every run of a kind writes, so that a clash is found before any fitting.
_LIFE_CYCLE = "parameters correlations abundance process_errors stages impact"
_SITES = "parameters sites seasons predicted_detection"
_TABLES = {
    "selection": f"{_LIFE_CYCLE} density models steps weights pruning",
    "fit": _LIFE_CYCLE,
    "competing_risks": "parameters abundance natural_mortality entrainment fitted evidence",
    "facility_counts": "parameters months years",
    "salvage_rule": "parameters days comparison flow_limits",
    "occupancy": f"{_SITES} predicted_occupancy",
    "dynamic_occupancy": f"{_SITES} predicted_initial predicted_colonization predicted_extinction",
    "multistate_occupancy": "parameters sites seasons states",
    "n_mixture": f"{_SITES} predicted_abundance",
    "regional_abundance": "parameters abundance cohort_survival movement predicted_initial "
    "predicted_survival predicted_habitat predicted_capture",
    "simulation": "growth runs abundance lengths entrainment",
    "marginal": "parameters random derived",
    "posterior": "parameters draws",
}


def class_named(kind: str, classes: Mapping[str, str] = KINDS) -> Any:
    """The class for a kind, imported only now so that one model does not load the others."""
    module, _, name = classes[kind].rpartition(".")
    return getattr(importlib.import_module(f"maunderderiso.{module}"), name)


def _as_text(cell: object) -> object:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    formula = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if formula else cell


def csv_bytes(table: pd.DataFrame) -> bytes:
    safe = table.rename(columns=_as_text)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].map(_as_text)
    return safe.to_csv(index=False, lineterminator="\n").encode()


def check_folder(folder: Path, kind: str, also: Iterable[str] = ()) -> None:
    """Refuse a folder that cannot be written, would mix two analyses, or would lose a user's file.

    `also` names files to be written beyond those that every run of this kind writes.
    """
    always = ["report.html", f"{kind}.json", *(f"{name}.csv" for name in _TABLES[kind].split())]
    with atomic.writing_to(folder):
        nearest = next(
            path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
        )
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise StudyError(
                f"{folder} cannot be written: {nearest} is not a writable folder. Choose another."
            )
        atomic.settle(folder)
        for other in KINDS.keys() - {kind}:
            if (
                archives.is_saved_result(folder / f"{other}.json")
                and (folder / "report.html").exists()
            ):
                raise StudyError(
                    f"{folder} holds the results of a {other.replace('_', ' ')}, which these "
                    "would partly overwrite. Choose another folder."
                )
        Ownership(folder, kind).require(dict.fromkeys(also, False) | dict.fromkeys(always, True))


def replace_results(
    folder: Path, kind: str, saved: bytes, files: Mapping[str, bytes], optional: Iterable[str]
) -> None:
    """An earlier run's `optional` tables took time to make, but must not pass for this run's."""
    with atomic.holding(folder):
        check_folder(folder, kind, files)
        earlier = Ownership(folder, kind)
        unmade = [f"{name}.csv" for name in optional if f"{name}.csv" not in files]
        stale = [folder / name for name in unmade if earlier.owns(name)]
        contents = {earlier.spare_name(file.name): file.read_bytes() for file in stale}
        contents |= {**files, f"{kind}.json": saved}
        contents[LEDGER] = earlier.ledger_with(contents)
        atomic.write_files(folder, contents, remove=[file.name for file in stale])


def write_new(folder: Path, files: dict[str, bytes]) -> list[str]:
    with atomic.holding(folder):
        if present := [name for name in files if os.path.lexists(folder / name)]:
            raise StudyError(f"{folder} already holds {listing(present)}. Choose a new folder.")
        atomic.write_files(folder, files)
    return list(files)
