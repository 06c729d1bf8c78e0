"""The equilibrium and the maximum sustainable yield of a life cycle that has a catch."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from maunderderiso.errors import StudyError, listing
from maunderderiso.lifecycle.analysis.scenarios.equilibrium import equilibrium
from maunderderiso.lifecycle.analysis.scenarios.scenario_set import catches
from maunderderiso.lifecycle.analysis.uncertainty.intervals import EQUILIBRIUM
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.report.calibrated import Calibrated
from maunderderiso.lifecycle.report.rivals import Rival
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.pooling import POPULATION
from maunderderiso.lifecycle.study.spawning import spawning
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting.display import capital, percent, ranged
from maunderderiso.reporting.page import Page

_COLUMNS = ["estimate", "lower", "upper", "share", "share_lower", "share_upper"]
TOO_WIDE = 10


class Equilibria(NamedTuple):
    """Tables by model and by the catch that is maximized, which is "" at the fitted shares."""

    tables: dict[tuple[str, str], pd.DataFrame]
    refusals: list[str]


def _whole(table: pd.DataFrame) -> pd.DataFrame:
    whole = table.reindex(columns=_COLUMNS).assign(note=table.get("note", ""))
    if "conditions" in table:
        whole["conditions"] = table["conditions"]
    if POPULATION in table:
        whole.insert(0, POPULATION, table[POPULATION])
    return whole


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
                found.tables[model, catch] = _whole(table).reset_index()
        found.refusals.extend(dict.fromkeys(reasons))
    return found


def _by_stage(table: pd.DataFrame, better: pd.DataFrame | None) -> pd.DataFrame:
    return table.set_index("stage") if better is None else _whole(better)


def _share(table: pd.DataFrame) -> str:
    share, lower, upper = table[_COLUMNS[3:]].iloc[0]
    return ranged(share, lower, upper, percent)


def _warnings(table: pd.DataFrame, words: Words, spawners: Sequence[str]) -> list[str]:
    """What a reader must know before taking these rows for a place where the stock would be."""
    said = []
    for stage in spawners:
        row, name = table.loc[stage], words.stage(stage)
        if row["estimate"] == 0:
            said.append(f"The {name} {'may' if row['upper'] else 'would'} die out at that rate.")
        elif row["lower"] == 0:
            said.append(f"The data cannot rule out that the {name} would die out at that rate.")
        if row["note"]:
            said.append(f"The {name} would not settle there, since that point is unstable.")
    return said + [f"That is for {own}." for own in table.get("conditions", [])[:1]]


def yields(found: Equilibria, model: str, fit: Fit, calibrated: Calibrated) -> list[str]:
    """A sentence on the maximum sustainable yield of each catch."""
    if fit.study.populations:
        return []
    words, spawners, said = Words(fit.study), list(spawning(contents_of(fit.study).graph)), []
    for catch in (catch for own, catch in found.tables if own == model and catch):
        table = _by_stage(found.tables[model, catch], calibrated.of(fit, EQUILIBRIUM, catch))
        most = ranged(*table.loc[catch, _COLUMNS[:3]])
        left = listing(f"{ranged(*table.loc[s, _COLUMNS[:3]])} {words.stage(s)}" for s in spawners)
        living = table.loc[spawners].query("estimate > 0")
        vague = (living["upper"] > TOO_WIDE * living["lower"]).any()
        sentences = [
            f"The maximum sustainable yield (MSY) of {words.stage(catch)} is {most} a year. It "
            f"takes {_share(table)} of the fish, and leaves {left}, which is S_MSY.",
            *_warnings(table, words, spawners),
            "Other curves give other values.",
            *["That is too uncertain to set a goal from."] * bool(vague),
        ]
        said.append(" ".join(sentences))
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
    if main.study.populations:
        where = (
            "The file equilibrium.csv says where each population would settle, at the fitted "
            "shares and at those that give it the largest catch."
        )
        page.add(where * bool(found.tables), found.refusals)
        return
    words, rows = Words(main.study), []
    spawners, caught = spawning(contents_of(main.study).graph), catches(main.study)
    stages, warnings = [*spawners, *caught], []
    others = {
        f"with a {form.title()} curve{f' for {words.stage(stage)}' * (len(spawners) > 1)} "
        f"(AICc {other.aicc - main.aicc:+.1f})": other
        for stage, form, other in rivals
        if stage in spawners and form != "none"
    }
    largest = {key: table for key, table in equilibria(others).tables.items() if key[1]}
    for (model, catch), table in (found.tables | largest).items():
        better = calibrated.of(fits[model], EQUILIBRIUM, catch) if model in fits else None
        model, table = model + ", calibrated" * (better is not None), _by_stage(table, better)
        sizes = [ranged(*table.loc[stage, _COLUMNS[:3]]) for stage in stages]
        share = _share(table)
        taken = f"{share} as {words.stage(catch)}" if len(caught) > 1 else share
        rows.append((model, f"{taken}, for MSY" if catch else "as fitted", *sizes))
        said = _warnings(table, words, spawners)
        warnings += [f"{capital(model)}, {rows[-1][1]}: {' '.join(said)}"] * bool(said)
    if rows:
        headers = [capital(words.stage(stage)) for stage in stages]
        page.add(
            "This is where the population would settle if the same share were caught every year, "
            "in average conditions, with 95% intervals. The share that gives the maximum "
            "sustainable yield (MSY) is called U_MSY, and the abundance of "
            f"{listing(map(words.stage, spawners))} in that row is S_MSY. Both depend on the "
            "curve, which the intervals take as given. Rows for other curves have the same "
            "effects, and an AICc within 2 means that the data can hardly choose.",
            pd.DataFrame(rows, columns=["Model", "Share caught", *headers]),
        )
    page.add(warnings + found.refusals)
