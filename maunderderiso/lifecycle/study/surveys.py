"""Each survey's settings, checked against its indices."""

import math
from dataclasses import dataclass, fields
from statistics import median

import numpy as np

from maunderderiso.errors import StudyError, match_name, spans
from maunderderiso.lifecycle.study.error_forms import ERROR_FORMS, ErrorForm
from maunderderiso.lifecycle.study.indices import Observation, no_error
from maunderderiso.tables import precision, settings
from maunderderiso.tables.levels import toml_key
from maunderderiso.tables.table import Table

ESTIMATE = "estimate"
ABUNDANCE, SURVIVAL = MEASURES = ("abundance", "survival")


@dataclass(frozen=True)
class Survey:
    """How a survey sees abundance. `catchability` and `extra_sd` are numbers or "estimate".

    `power` is 1 or "estimate". With a `detection_limit`, a zero stands for any index below it.
    One that `measures` "survival" sees the share of its stage that reaches the next.
    """

    error: str = "normal"
    catchability: float | str = 1.0
    extra_sd: float | str = 0.0
    power: float | str = 1.0
    detection_limit: float | None = None
    measures: str = ABUNDANCE


def form_of(survey: Survey) -> ErrorForm:
    return ERROR_FORMS[survey.error]


def read_surveys(
    given: object,
    error: str,
    observed: list[Observation],
    table: Table,
    place: str,
    notes: list[str],
) -> tuple[dict[str, Survey], list[Observation]]:
    """Also returns the observations, in which each zero below a limit has been given its error."""
    by_survey: dict[str, list[Observation]] = {}
    for item in observed:
        by_survey.setdefault(item.survey, []).append(item)
    stated = settings.keyed(given, by_survey, place, "survey")
    surveys, completed = {}, []
    for name, items in sorted(by_survey.items()):
        here = f"{place}.{name}"
        options = stated.get(name)
        options = vars(options) if isinstance(options, Survey) else options
        options = settings.keyed(options, (field.name for field in fields(Survey)), here)
        form = match_name(options.get("error", error), ERROR_FORMS, "error form", here)
        limit = options.get("detection_limit")
        if limit is None:
            _check_zeros(items, form, table)
        else:
            if (limit := settings.number(limit, f"{here}, detection_limit")) <= 0:
                raise StudyError(
                    f"{here}, detection_limit: give the smallest index that can be seen."
                )
            items = _below_limit(items, limit, notes)
        measures = match_name(options.get("measures", ABUNDANCE), MEASURES, "measure", here)
        if ERROR_FORMS[form].exact:
            _require_no_error(items, options, limit, here)
            without_se = []
        else:
            # A table that was read before keeps its blanks, so that a saved fit stays as it was.
            items = items if table.checked else _blanks_filled(items, table.notes)
            without_se = [item for item in items if math.isnan(item.se)]
        if "extra_sd" not in options and len(without_se) == len(items):
            options["extra_sd"] = ESTIMATE
            notes.append(f"Survey '{name}' has no standard errors, so its error is estimated.")
        catchability, extra_sd, power = (
            _number_or_estimate(options.get(key, getattr(Survey, key)), f"{here}, {key}")
            for key in ("catchability", "extra_sd", "power")
        )
        if catchability == 0:
            raise StudyError(f"{here}, catchability: it must be above zero.")
        if power != 1 and (power, catchability) != (ESTIMATE, ESTIMATE):
            raise StudyError(
                f'{here}, power: it needs power = "estimate" and catchability = "estimate". To '
                f"hold it at a value, also give power_{name} under [fixed]."
            )
        if measures == SURVIVAL:
            _check_survival(items, catchability, power, here, notes)
        if without_se and extra_sd == 0:
            raise table.error(
                without_se[0].row,
                without_se[0].error_column,
                'this index has no standard error. Enter one, or set extra_sd = "estimate" '
                f"under [surveys.{toml_key(name)}].",
            )
        surveys[name] = Survey(form, catchability, extra_sd, power, limit, measures)
        notes += _units_of_extra_sd(name, surveys[name], items)
        completed += items
    return surveys, completed


def _require_no_error(
    items: list[Observation], options: dict[str, object], limit: float | None, place: str
) -> None:
    if options.get("extra_sd") or limit or any(item.se > 0 for item in items):
        raise StudyError(
            f"{place}: exact indices have no standard errors, extra_sd or detection limit. Take "
            'those out, or set error = "lognormal".'
        )


def _blanks_filled(items: list[Observation], notes: list[str]) -> list[Observation]:
    """Among stated standard errors, a blank gets the survey's median CV."""
    cvs = [item.se / item.value for item in items if item.value > 0 and item.se > 0]
    blank = [item.year for item in items if item.value > 0 and math.isnan(item.se)]
    if not (cvs and blank):
        return items
    notes.append(
        f"Survey '{items[0].survey}' has no standard error in {spans(blank)}, and is given its "
        f"median cv there, {median(cvs):.3g}."
    )
    return [
        item._replace(se=item.value * median(cvs))
        if item.value > 0 and math.isnan(item.se)
        else item
        for item in items
    ]


def _check_survival(
    items: list[Observation], q: float | str, power: float | str, place: str, notes: list[str]
) -> None:
    if power != 1:
        raise StudyError(f"{place}, power: a survey of survival has none. Leave it out.")
    if not isinstance(q, str) and (typical := median(item.value for item in items) / q) > 1:
        notes.append(
            f"Survey '{items[0].survey}' measures survival, but is typically {typical:.3g}. Unless "
            "it counts offspring for each parent, give fractions: 0.04 for 4%."
        )


def _units_of_extra_sd(name: str, survey: Survey, items: list[Observation]) -> list[str]:
    sd, seen = survey.extra_sd, [item.value for item in items if item.value > 0]
    if isinstance(sd, str) or not (sd and seen):
        return []
    if form_of(survey).on_log_scale and sd > precision.LARGEST_TYPICAL_CV:
        return [
            f"Survey '{name}' has extra_sd = {sd:g}, which makes its indices all but worthless. "
            f"Under {survey.error} error it is close to a CV, so write 0.12 for 12%."
        ]
    if not form_of(survey).on_log_scale and precision.too_precise(np.array([sd]), np.array(seen)):
        return [
            f"Survey '{name}' has extra_sd = {sd:g}, beside indices near {median(seen):.4g}. "
            "Under normal error it is in the units of the index. If it is a CV, give it as a "
            'fraction and set error = "lognormal".'
        ]
    return []


def _check_zeros(items: list[Observation], form: str, table: Table) -> None:
    for item in (item for item in items if item.value == 0):
        others = (
            "If it means none, or too few to detect, set detection_limit, the smallest index that "
            f"could be seen, under [surveys.{toml_key(item.survey)}]. If nothing was sampled, "
            "leave the cell empty."
        )
        if item.se == 0 and item.cv >= 0:
            raise table.error(
                item.row,
                item.index_column,
                "a zero index cannot take its error from a cv, nor be lognormal. Give it a "
                f"standard error in a column 'se', under normal error. {others}",
            )
        if ERROR_FORMS[form].on_log_scale:
            raise table.error(
                item.row,
                item.index_column,
                f"a zero index is impossible under {form} error. Give survey '{item.survey}' "
                f'error = "normal". {others}',
            )
        if item.se == 0:
            raise table.error(item.row, item.error_column, no_error(0.0))


def _below_limit(items: list[Observation], limit: float, notes: list[str]) -> list[Observation]:
    """A zero has the error of an index at the limit, by its own cv or else by the usual one."""
    name, cvs = items[0].survey, [i.se / i.value for i in items if i.value > 0 and i.se > 0]
    usual = median(cvs) if cvs else math.nan
    if zeros := [item.year for item in items if item.value == 0]:
        notes.append(
            f"The zeros of survey '{name}', in {spans(zeros)}, are read as below {limit:g}."
        )
    if cvs and any(item.value == 0 and not (item.se > 0 or item.cv > 0) for item in items):
        notes.append(f"Zeros of '{name}' with no error are given its median cv, {usual:.3g}.")
    if low := [item.year for item in items if 0 < item.value < limit]:
        notes.append(
            f"Survey '{name}' has indices under its detection limit in {spans(low)}, which are "
            "read as measured. Check the limit."
        )
    return [
        item
        if item.value > 0 or item.se > 0
        else item._replace(se=limit * (item.cv if item.cv > 0 else usual))
        for item in items
    ]


def _number_or_estimate(value: object, place: str) -> float | str:
    number = settings.number_or_word(value, ESTIMATE, place)
    if not isinstance(number, str) and number < 0:
        raise StudyError(f'{place}: give a number that is not negative, or "estimate".')
    return number
