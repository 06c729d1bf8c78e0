"""The table of candidate effects."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace

import numpy as np
import pandas as pd

from covariates.effects import SCALINGS, SIGNS, TIMINGS, Effect
from covariates.shapes import YEAR, knot_name
from maunderderiso.errors import StudyError, find_name, fold, listing, match_name
from maunderderiso.lifecycle.study.graph import Graph
from maunderderiso.lifecycle.study.labels import Label, one_line
from maunderderiso.lifecycle.study.shapes import in_a_name, read_shape
from maunderderiso.tables import limits
from maunderderiso.tables.numerals import GAPS
from maunderderiso.tables.table import Table

COLUMNS = tuple(
    field.name for field in fields(Effect) if field.name not in ("main_effects", "shape")
)
NO_COVARIATES = "effects need a table of 'covariates'. Add one."
_WORDS = ("label", "unit")
# Columns that would change the model if they were read, under names that people give them.
_MISNAMED = {
    "stage": "from_stage",
    "lag": "year_offset",
    "offset": "year_offset",
    "scale": "scaling",
}
_NO_GROUP = GAPS | {"none", "-", "–"}
_SIGN_SYMBOLS = {"+": "positive", "-": "negative"}
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def effect_name(text: str) -> str:
    """Effects are listed with spaces between them, so a name holds none."""
    return "_".join(text.split())


def every_covariate_at_every_stage(
    covariates: Sequence[str], stages: Sequence[str], place: str
) -> dict[str, Effect]:
    _check_count(len(covariates) * len(stages), place)
    effects = [Effect(effect_name(f"{c} {s}"), c, s) for c in covariates for s in stages]
    by_name = {effect.name: effect for effect in effects}
    if len(by_name) < len(effects):
        raise StudyError(f"{place}: two effects would share a name. Give a candidates table.")
    return by_name


def _check_count(count: int, place: str) -> None:
    remedy = "List the plausible ones in a candidates table, or use principal components."
    limits.require_at_most(count, limits.CANDIDATES, "candidate effects", place, remedy)


def read_effects(
    table: Table, covariates: Sequence[str], graph: Graph, surveyed: Mapping[str, str]
) -> dict[str, Effect]:
    """`surveyed` is a stage of each survey."""
    stages, notes, covariates = graph.leaving, table.notes, [*covariates, YEAR]
    _check_count(len(table.rows), table.place)
    for name in table.header:
        if find_name(name, COLUMNS):
            continue
        near = [
            _MISNAMED.get(fold(name)),
            *difflib.get_close_matches(fold(name), COLUMNS, cutoff=0.7),
        ]
        for meant in (key for key in near if key and not table.find(key)):
            if meant not in _WORDS:
                raise StudyError(f"{table.place}: unknown column '{name}'. Did you mean '{meant}'?")
        hint = "".join(f" Did you mean '{key}'?" for key in near if key in _WORDS)
        notes.append(f"Column '{name}' of the candidates is not one that is read.{hint}")
    header = {key: table.find(key) or key for key in COLUMNS}
    blank = [""] * len(table.rows)
    cells = {key: table.texts(name) if table.find(key) else blank for key, name in header.items()}
    if table.find("group") and not table.checked:
        cells["group"] = table.labels(header["group"], _NO_GROUP)
    cells |= {key: ["" if text in ("-", "–") else text for text in cells[key]] for key in _WORDS}
    if "-" in cells["sign"] and "+" not in cells["sign"]:
        table.note("a '-' in column 'sign' is read as negative. For either sign, write 'any'.")
    offsets = np.zeros(len(blank))
    if table.find("year_offset"):
        offsets = np.nan_to_num(table.numbers(header["year_offset"]))

    def choice(row: int, key: str, options: Sequence[str], default: str) -> str:
        text = cells[key][row] or default
        text = _SIGN_SYMBOLS.get(text, text) if key == "sign" else text
        return match_name(text, options, key.removeprefix("from_"), table.where(row, header[key]))

    def place_of(row: int, timing: str) -> tuple[str, str]:
        if timing == "catchability":
            if not cells["survey"][row]:
                message = f"name the survey whose catchability it changes: {listing(surveyed)}."
                raise table.error(row, header["survey"], message)
            survey = choice(row, "survey", list(surveyed), "")
            return choice(row, "from_stage", graph.stages, surveyed[survey]), survey
        if cells["survey"][row]:
            table.note("column 'survey' is read only in rows whose timing is catchability.")
        if len(stages) > 1:
            table.require("from_stage")
        stage = choice(row, "from_stage", graph.stages, stages[0] if len(stages) == 1 else "")
        if stage not in stages:
            raise table.error(
                row,
                header["from_stage"],
                f"no transition leaves {stage}, and only a transition takes effects. Give the "
                f"effect to {listing(stages)}, with a year_offset if it acts later.",
            )
        return stage, ""

    effects: dict[str, Effect] = {}
    for row, covariate in enumerate(cells["covariate"]):
        timing = choice(row, "timing", TIMINGS, "after")
        stage, survey = place_of(row, timing)
        if abs(offsets[row]) > limits.YEARS:
            message = (
                f"{offsets[row]:g} looks like a calendar year. Give the years from leaving the "
                "stage to meeting the covariate, such as 1 for the next year."
            )
            raise table.error(row, header["year_offset"], message)
        if not offsets[row].is_integer():
            raise table.error(row, header["year_offset"], "give a whole number of years.")
        if covariates == [YEAR] and YEAR not in fold(covariate) and not effects:
            raise table.error(row, header["covariate"], NO_COVARIATES)
        shape = read_shape(covariate, covariates, table.where(row, header["covariate"]))
        called = in_a_name(shape) if shape else covariate
        effect = Effect(
            name=effect_name(cells["name"][row] or f"{called} {stage}"),
            covariate=find_name(covariate, covariates) or covariate,
            from_stage=stage,
            timing=timing,
            sign=choice(row, "sign", list(SIGNS), "any"),
            scaling=choice(row, "scaling", SCALINGS, "normalize"),
            year_offset=int(offsets[row]),
            group="" if fold(cells["group"][row]) in _NO_GROUP else fold(cells["group"][row]),
            bounded=_TRUTH[choice(row, "bounded", list(_TRUTH), "false")],
            survey=survey,
            label=one_line(cells["label"][row], table.where(row, header["label"]), notes),
            unit=one_line(cells["unit"][row], table.where(row, header["unit"]), notes),
            shape=shape,
        )
        if find_name(effect.name, effects):
            message = f"a duplicate of the name '{effect.name}'. Rename or delete one of the rows."
            raise table.error(row, header["name"], message)
        if effect.bounded and effect.sign == "any":
            message = "a bounded effect needs a sign. Set it to positive or negative."
            raise table.error(row, header["sign"], message)
        effects[effect.name] = effect

    plain = {name: effect for name, effect in effects.items() if effect.source in covariates}
    for row, effect in enumerate(list(effects.values())):
        if effect.name not in plain:
            mains = _main_effects(effect, plain, covariates, table.where(row, header["covariate"]))
            effects[effect.name] = replace(effect, main_effects=mains)
        estimated = effect.shape and effect.shape.is_estimated
        if estimated and (taken := find_name(knot_name(effect.name), effects)):
            message = f"its knot would have the name of the effect '{taken}'. Rename one of them."
            raise table.error(row, header["name"], message)
    return effects


def _main_effects(
    effect: Effect, plain: dict[str, Effect], covariates: Sequence[str], place: str
) -> tuple[str, ...]:
    """Resolve `a^2` or `a*b`, whose parts name effects, or covariates at the same stage."""
    square = re.fullmatch(r"(.+?)\s*(?:\^2|\*\*2|²)", effect.covariate)
    parts = [square[1]] * 2 if square else re.split(r"[*:]", effect.covariate)
    if len(parts) == 1:
        match_name(effect.covariate, covariates, "covariate", place)
    mains = []
    for part in map(str.strip, parts):
        named = find_name(part, plain)
        if named and plain[named].from_stage == effect.from_stage:
            mains.append(named)
            continue
        covariate = plain[named].covariate if named else part
        if not (shape := read_shape(covariate, covariates, place)):
            covariate = match_name(covariate, covariates, "covariate", place)
        options = [
            main
            for main in plain.values()
            if (main.shape or main.covariate) == (shape or covariate)
            and main.from_stage == effect.from_stage
        ]
        if len(options) > 1:
            options = [main for main in options if main.timing == effect.timing]
        if len(options) != 1:
            raise StudyError(
                f"{place}: '{effect.covariate}' needs one main effect of '{covariate}' that leaves "
                f"{effect.from_stage}. Add that row or, if there are several, write the effect's "
                "name in place of the covariate's."
            )
        mains.append(options[0].name)
    groups = [
        member.group for member in (effect, *map(plain.__getitem__, set(mains))) if member.group
    ]
    if len(set(groups)) < len(groups):
        raise StudyError(
            f"{place}: '{effect.name}' and its main effects must enter together, so they cannot "
            "share a group. Change the group."
        )
    if effect.year_offset and any(plain[m].year_offset != effect.year_offset for m in mains):
        raise StudyError(
            f"{place}: a product reads its main effects' years. Empty its year_offset."
        )
    return tuple(mains)


def labelled(effect: Effect, labels: Mapping[str, Label]) -> Effect:
    """With its covariate's label and unit, where it has none. A shape takes only the unit."""
    label, unit, _ = labels.get(effect.source, Label())
    label = "" if effect.shape else label
    return replace(effect, label=effect.label or label, unit=effect.unit or unit)


def as_frame(effects: Iterable[Effect]) -> pd.DataFrame:
    rows = [[getattr(effect, key) for key in COLUMNS] for effect in effects]
    frame = pd.DataFrame(rows, columns=list(COLUMNS))
    return frame.drop(columns=[key for key in ("survey", *_WORDS) if not any(frame[key])])
