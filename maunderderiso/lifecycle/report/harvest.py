"""The equilibrium and the maximum sustainable yield of a life cycle that has a catch."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.analysis.equilibrium import equilibrium
from maunderderiso.lifecycle.analysis.intervals import EQUILIBRIUM
from maunderderiso.lifecycle.analysis.scenario_set import catches
from maunderderiso.lifecycle.fitting.fit import Fit
from maunderderiso.lifecycle.report.calibrated import Calibrated
from maunderderiso.lifecycle.report.rivals import Rival
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting.display import capital, percent, ranged
from maunderderiso.reporting.page import Page

_COLUMNS = ["estimate", "lower", "upper", "share", "share_lower", "share_upper"]
_TOO_WIDE = 10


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


def _by_stage(table: pd.DataFrame, better: pd.DataFrame | None) -> pd.DataFrame:
    return table.set_index("stage") if better is None else better.reindex(columns=_COLUMNS)


def _share(table: pd.DataFrame) -> str:
    share, lower, upper = table[_COLUMNS[3:]].iloc[0]
    return ranged(share, lower, upper, percent)


def yields(found: Equilibria, model: str, fit: Fit, calibrated: Calibrated) -> list[str]:
    """A sentence on the maximum sustainable yield of each catch."""
    words, spawners, said = Words(fit.study), contents_of(fit.study).followed, []
    for catch in (catch for own, catch in found.tables if own == model and catch):
        table = _by_stage(found.tables[model, catch], calibrated.of(fit, EQUILIBRIUM, catch))
        most, left = (ranged(*table.loc[stage, _COLUMNS[:3]]) for stage in (catch, spawners))
        lower, upper = table["lower"][spawners], table["upper"][spawners]
        vague = " That is too uncertain to set a goal from." * bool(upper > _TOO_WIDE * lower)
        said.append(
            f"The maximum sustainable yield (MSY) of {words.stage(catch)} is {most} a year. It "
            f"takes {_share(table)} of the fish, and leaves {left} {words.stage(spawners)}, which "
            f"is S_MSY. Other curves give other values.{vague}"
        )
    return said


def add_equilibria(
    page: Page,
    found: Equilibria,
    fits: Mapping[str, Fit],
    rivals: Sequence[Rival],
    calibrated: Calibrated,
) -> None:
    if not (found.tables or found.refusals):
        return
    page.heading("Equilibrium and maximum sustainable yield")
    main = next(iter(fits.values()))
    words, rows = Words(main.study), []
    spawners, *caught = stages = [contents_of(main.study).followed, *catches(main.study)]
    others = {
        f"with a {form.title()} curve (AICc {other.aicc - main.aicc:+.1f})": other
        for stage, form, other in rivals
        if stage == spawners and form != "none"
    }
    largest = {key: table for key, table in equilibria(others).tables.items() if key[1]}
    for (model, catch), table in (found.tables | largest).items():
        better = calibrated.of(fits[model], EQUILIBRIUM, catch) if model in fits else None
        model, table = model + ", calibrated" * (better is not None), _by_stage(table, better)
        sizes = [ranged(*table.loc[stage, _COLUMNS[:3]]) for stage in stages]
        share = _share(table)
        taken = f"{share} as {words.stage(catch)}" if len(caught) > 1 else share
        rows.append((model, f"{taken}, for MSY" if catch else "as fitted", *sizes))
    if rows:
        headers = [capital(words.stage(stage)) for stage in stages]
        page.add(
            "This is where the population would settle if the same share were caught every year, "
            "in average conditions, with 95% intervals. The share that gives the maximum "
            "sustainable yield (MSY) is called U_MSY, and the abundance of "
            f"{words.stage(spawners)} in that row is S_MSY. Both depend on the curve, which the "
            "intervals take as given. Rows for other curves have the same effects, and an AICc "
            "within 2 means that the data can hardly choose.",
            pd.DataFrame(rows, columns=["Model", "Share caught", *headers]),
        )
    page.add(found.refusals)
