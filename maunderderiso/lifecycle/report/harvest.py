"""The equilibrium and the maximum sustainable yield of a life cycle that has a catch."""

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.analysis.equilibrium import equilibrium
from maunderderiso.lifecycle.analysis.intervals import EQUILIBRIUM
from maunderderiso.lifecycle.analysis.scenario_set import catches
from maunderderiso.lifecycle.fitting.fit import Fit
from maunderderiso.lifecycle.report.calibrated import Calibrated
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting.page import Page

_COLUMNS = ["estimate", "lower", "upper", "share", "share_lower", "share_upper"]


class Equilibria(NamedTuple):
    """Tables by model and by the catch that is maximized, which is "" at the fitted shares."""

    tables: dict[tuple[str, str], pd.DataFrame]
    refusals: list[str]


def equilibria(fits: Mapping[str, Fit]) -> Equilibria:
    found = Equilibria({}, [])
    for model, fit in fits.items():
        caught, reasons = catches(fit.study), []
        for catch in ("", *caught) if caught else ():
            try:
                table = equilibrium(fit, catch or None)
            except StudyError as error:
                reasons.append(f"{model.capitalize()} model, {error}")
            else:
                found.tables[model, catch] = table.reindex(columns=_COLUMNS).reset_index()
        found.refusals.extend(dict.fromkeys(reasons))
    return found


def add_equilibria(
    page: Page, found: Equilibria, fits: Mapping[str, Fit], calibrated: Calibrated
) -> None:
    if not (found.tables or found.refusals):
        return
    page.heading("Equilibrium and maximum sustainable yield", 3)
    main = next(iter(fits.values()))
    spawners, rows = contents_of(main.study).followed, []
    for (model, catch), table in found.tables.items():
        if (better := calibrated.of(fits[model], EQUILIBRIUM, catch)) is not None:
            model, table = f"{model}, calibrated", better.reindex(columns=_COLUMNS).reset_index()
        by_stage = table.set_index("stage")
        sizes = [
            _interval(*by_stage.loc[s, _COLUMNS[:3]]) for s in (spawners, *catches(main.study))
        ]
        share = "{:.0%} ({:.0%} to {:.0%})".format(*table[_COLUMNS[3:]].iloc[0])
        rows.append((model, f"{share} to {catch}, for MSY" if catch else "as fitted", *sizes))
    if rows:
        page.add(
            "Where the population would settle under a constant share, with covariates at their "
            "means and no process error (95% intervals). The share for MSY is U_MSY, and the "
            f"abundance of {spawners} in that row is S_MSY. These depend on the density form, "
            "which the intervals take as given.",
            pd.DataFrame(rows, columns=["Model", "Share", spawners, *catches(main.study)]),
        )
    page.add(found.refusals)


def _interval(*values: float) -> str:
    rounded = (float(f"{value:.3g}") for value in values)
    return "{} ({} to {})".format(*(f"{v:,.0f}" if 100 <= v < 1e12 else f"{v:g}" for v in rounded))
