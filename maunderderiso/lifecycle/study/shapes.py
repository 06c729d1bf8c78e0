"""Reading a candidate's shape from its text, and checking it against the data."""

import math
import re
from collections.abc import Sequence

import numpy as np

from covariates.effects import Effect
from covariates.shapes import ABOVE, BELOW, LOG, STEP, YEAR, Shape, Shaped
from maunderderiso.errors import StudyError, find_name, fold, match_name

_CALL = re.compile(r"(\w+)\s*\((.*)\)", re.DOTALL)
_OPENING = re.compile(r"(log|hinge|step)\s*\(|(ln|log2|log10|sqrt|exp|poly|s)\(", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)
_FORMS = (
    "Write log(x), hinge(x, 17), hinge(x, 17, below) or step(x, 17), with a number or the word "
    "estimate for the knot. In a CSV file, put quotes round a cell that holds a comma."
)


def read_shape(text: str, covariates: Sequence[str], place: str) -> Shape | None:
    """None for a covariate's own name, a product, and anything else that is not meant as one."""
    if find_name(text, covariates) or not _OPENING.match(text):
        return None
    call = _CALL.fullmatch(text)
    word, inside = (fold(call[1]), call[2]) if call else ("", "")
    # A column's name may hold commas, so the other arguments are taken from the right.
    parts, form = inside.split(","), {"log": LOG, "hinge": ABOVE, "step": STEP}.get(word)
    if form == ABOVE and fold(parts[-1]) in (ABOVE, BELOW):
        form = fold(parts.pop())
    knot = fold(parts.pop()).replace("−", "-") if form != LOG and parts else ""
    source = ",".join(parts).strip()
    known = find_name(source, covariates)
    if not known and re.search(r"\)\s*[*:^²]", text):
        return None
    number = float(knot) if _NUMBER.fullmatch(knot) else math.nan
    has_knot = form == LOG or knot == "estimate" or math.isfinite(number)
    if not (form and source and has_knot and (known or not re.search("[,(]", source))):
        raise StudyError(f"{place}: '{text}' is not a covariate or a shape of one. {_FORMS}")
    source = known or match_name(source, covariates, "covariate", place)
    return Shape(form, source, None if math.isnan(number) else number)


def in_a_name(shape: Shape) -> str:
    """The shape's part of an effect's default name."""
    knot = "" if shape.knot is None else f" {shape.knot:.12g}"
    return f"log {shape.source}" if shape.form == LOG else f"{shape.source} {shape.form}{knot}"


def require_knot(shaped: Shaped, knot: float, place: str) -> None:
    if not shaped.allows(knot):
        seen = np.clip(shaped.read, shaped.sample.min(), shaped.sample.max())
        raise StudyError(
            f"{place}: the knot {knot:g} is outside the data. In the years that the effect reads, "
            f"{shaped.shape.source} runs from {seen.min():g} to {seen.max():g}. Give a knot with "
            "some years on each side of it."
        )


def checked(effect: Effect, shaped: Shaped, place: str) -> Shaped:
    shape, place = shaped.shape, f"{place}, effect '{effect.name}'"
    if effect.scaling == "mortality":
        raise StudyError(f"{place}: {effect.covariate} is not a mortality. Use another scaling.")
    if shape.knot is not None:
        require_knot(shaped, shape.knot, place)
    if shape.is_estimated and len(shaped.choices) < 2:
        raise StudyError(
            f"{place}: {shape.source} has too few different values between its 15th and 85th "
            "percentiles to choose a knot among. Give the knot as a number."
        )
    return shaped


def knot_notes(shaped: dict[str, Shaped]) -> list[str]:
    return [
        f"The knot of {name} is chosen among {len(own.choices)} "
        f"{'years' if own.shape.source == YEAR else f'values of {own.shape.source}'}, from "
        f"{own.choices[0]:g} to {own.choices[-1]:g}."
        for name, own in shaped.items()
    ]
