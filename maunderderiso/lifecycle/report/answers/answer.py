"""What every answer has: sentences, a table, cautions, and something to draw."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, require_kind
from maunderderiso.lifecycle.analysis.choice.evidence import FORCED, SUGGESTED, Evidence
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.report.findings import UNTESTED, verdicts
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.pooling import POPULATION, by_population
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting.display import Part, Summarised, ranged, rounded

LIMITS = ["estimate", "lower", "upper"]
# What an axis holds: logarithms of ratios, shares, or numbers as they are.
CHANGE, PERCENT, PLAIN = "change", "percent", "plain"
RIVALLED = "established, with a rival"


class Intervals(NamedTuple):
    """A panel with a row for each label in the table's index, and a colour for each `series`.

    If the table has a column for the population, each one is a dot in its row.
    """

    title: str
    table: pd.DataFrame
    scale: str = CHANGE


class Response(NamedTuple):
    """An outcome along the values of a covariate, with the value that answers the question."""

    title: str
    label: str
    curve: pd.DataFrame
    # The estimate, and its limits.
    marked: Sequence[float]
    seen: np.ndarray
    # The outcome that is wanted. If there is none, the curve is of log changes.
    goal: float | None = None
    scale: str = PLAIN


@dataclass(frozen=True, repr=False, eq=False)
class Answer(Summarised):
    """The answer to a question. Print it, and draw it with `plots.answer`.

    Attributes:
        fit: The model that it comes from.
        sentences: The answer in plain words, with what it rests on.
        table: Its numbers, as the function that made it describes. With several populations it
            has a column for them, and one that has no answer has the reason as its `note`.
        notes: What was assumed, and any cautions.
    """

    fit: Fit
    sentences: list[str]
    table: pd.DataFrame
    notes: list[str]
    # That of its file in a results folder.
    _name: str
    _shown: pd.DataFrame
    _chart: Response | list[Intervals]

    def _parts(self) -> list[Part]:
        return ["\n".join(self.sentences), self._shown, self.notes]


class Value(Answer):
    """An answer that is one value, in the user's units. Several populations give a Series."""

    def _column(self, name: str) -> Any:
        if POPULATION in self.table:
            return self.table.set_index(POPULATION)[name]
        return float(self.table[name].iloc[0])

    @property
    def estimate(self) -> Any:
        """NaN if there is no such value. The sentences say why."""
        return self._column("estimate")

    @property
    def lower(self) -> Any:
        """Of the 95% interval. It is infinite if the data set no limit."""
        return self._column("lower")

    @property
    def upper(self) -> Any:
        """Of the 95% interval. It is infinite if the data set no limit."""
        return self._column("upper")


def chart_of(answer: Answer) -> Response | list[Intervals]:
    return answer._chart  # noqa: SLF001


def name_of(answer: Answer) -> str:
    return answer._name  # noqa: SLF001


def shown_of(answer: Answer) -> pd.DataFrame:
    """The table in words."""
    return answer._shown  # noqa: SLF001


def verdicts_of(fit: Fit, evidence: object, place: str) -> dict[str, str]:
    if evidence is None:
        return verdicts(fit, None, None)
    tested = require_kind(evidence, Evidence, f"{place}, evidence", "what md.evidence returned")
    own, other = contents_of(fit.study), contents_of(tested.fit.study)
    alike = all(other.design.effects.get(n) == own.design.effects[n] for n in fit.effects)
    if own.fingerprint() != other.fingerprint() or not alike:
        raise StudyError(f"{place}: the evidence is of a different study. Test this one.")
    rivals = tested.table.get("rivals", pd.Series(dtype=str))
    return verdicts(fit, None, tested) | dict.fromkeys(rivals.index[rivals != ""], RIVALLED)


def tabled(found: Mapping[str, str], name: str) -> str:
    """An effect's verdict for a table. Any other row has none."""
    return "not tested" if found.get(name) == UNTESTED else found.get(name, "")


def resting_on(effects: Iterable[str], found: Mapping[str, str], words: Words) -> list[str]:
    """A sentence for each verdict that weakens an answer which depends on these effects."""
    meanings = {
        SUGGESTED: "only suggested: not shown to be more than chance, so the real effect may be "
        "nil",
        UNTESTED: "not tested against chance here. An effect that a search chose is only "
        "suggested until the test of evidence establishes it",
        RIVALLED: "established, but could be explained in another way. The test of evidence says "
        "how",
        FORCED: "assumed, and not tested",
    }
    said, effects = [], list(effects)
    for verdict, meaning in meanings.items():
        if own := [name for name in effects if found[name] == verdict]:
            verb = "are" if len(own) > 1 else "is"
            said.append(f"This rests on {words.effects(own)}, which {verb} {meaning}.")
    return said


def with_limits(estimate: float, lower: float, upper: float, form: Callable[[float], str]) -> str:
    """As `ranged`, with words for a limit that is open, and no limits for what is certain."""
    if np.isinf(lower) or np.isinf(upper):
        return f"{form(estimate)} ({limits_in_words(lower, upper, form)})"
    return (
        form(estimate)
        if np.allclose([lower, upper], estimate, 1e-6, 0)
        else ranged(estimate, lower, upper, form)
    )


def limits_in_words(lower: float, upper: float, form: Callable[[float], str]) -> str:
    if np.isinf(lower):
        return "any value" if np.isinf(upper) else f"anything up to {form(upper)}"
    return (
        f"anything from {form(lower)} up" if np.isinf(upper) else f"{form(lower)} to {form(upper)}"
    )


def in_units(unit: str, seen: np.ndarray) -> Callable[[float], str]:
    """With the digits that tell a value from the others that were seen."""
    spread = float(np.ptp(seen))

    def form(value: float) -> str:
        number = rounded(value)
        if 0 < 10 * spread < abs(value) < 1e12:
            number = f"{round(value, 1 - int(np.floor(np.log10(spread)))):,.12g}".replace("-", "−")
        return f"{number}{' ' * (unit != '%')}{unit}".strip()

    return form


def of_populations(
    said: Mapping[str, Sequence[str]], refused: Mapping[str, Exception]
) -> list[str]:
    """Sentences by population, as one list."""
    return by_population({**said, **{name: [str(error)] for name, error in refused.items()}})


def across_populations(title: str, table: pd.DataFrame, scale: str = PLAIN) -> list[Intervals]:
    return [Intervals(title, table.set_index(POPULATION)[LIMITS], scale)]
