"""A logarithm, a hinge or a step in the report's words, in the covariate's own units."""

import math

import numpy as np

from covariates.shapes import ABOVE, BELOW, LOG, STEP, YEAR, Shaped
from maunderderiso.lifecycle.study.description import years_words
from maunderderiso.lifecycle.study.labels import Label
from maunderderiso.reporting.display import rounded

# A covariate whose log has a smaller standard deviation than this is seldom seen to double.
_DOUBLES = 0.35


def round_near(size: float) -> float:
    """A power of ten if one is within a factor of 2, and otherwise 2 or 5 times one."""
    power = 10.0 ** math.floor(math.log10(2 * size))
    return power * (1 if size < 2 * power else 2 if size < math.sqrt(10) * power else 5)


class ShapeWords:
    def __init__(self, shaped: Shaped, stated: Label | None, unit: str) -> None:
        self._shaped, self._form, self._unit = shaped, shaped.shape.form, unit
        self._of_year, label = shaped.shape.source == YEAR, (stated or Label()).label
        self.label = label or shaped.shape.source
        # A column's own name keeps its letter case at the start of a sentence.
        self.is_worded = bool(label) or self._of_year
        self.knot_word = "year of change" if self._of_year else "threshold"

    def _with_unit(self, number: str) -> str:
        return f"{number}{' ' * (self._unit != '%')}{self._unit}".strip()

    def value(self, value: float) -> str:
        if self._of_year:
            return f"{value:.0f}" if self._shaped.shape.is_estimated else f"{value:g}"
        # An estimate needs only the digits that tell it from the rest of the covariate's range.
        if self._shaped.shape.is_estimated:
            value = round(value, 2 - math.floor(math.log10(self._shaped.sample.std())))
        return self._with_unit(f"{value:,.10g}")

    @property
    def title(self) -> str:
        """An estimated knot differs from model to model, so a title leaves its value out."""
        if self._form == LOG:
            return f"{self.label}, on a log scale"
        knot = self.value(self._shaped.knot)
        if self._shaped.shape.is_estimated:
            knot = "an estimated year" if self._of_year else "a threshold"
        if self._of_year:
            opening = {ABOVE: "Trend after", BELOW: "Trend before", STEP: "Shift in"}[self._form]
            return f"{opening} {knot}"
        return f"{self.label} {'reaching' if self._form == STEP else self._form} {knot}"

    def rise(self) -> tuple[str, str, float]:
        """A round change, as an amount and a phrase, and what it adds to the shape."""
        if self._form == LOG:
            if (spread := self._shaped.moments.sd) > _DOUBLES:
                return "100%", f"{self.label} twice as high", math.log(2)
            amount = f"{rounded(share := round_near(100 * spread))}%"
            phrase = f"{self.label} higher by {amount}" + " of itself" * (self._unit == "%")
            return amount, phrase, math.log1p(share / 100)
        knot, below = self.value(self._shaped.knot), self._form == BELOW
        if self._form == STEP:
            if self._of_year:
                return "before to after", f"from {knot} on, compared with earlier years", 1.0
            return "below to above", f"{self.label} at {knot} or more, compared with less", 1.0
        # Half of the usual rise, as a hinge acts over only part of the covariate's range.
        size = round_near(self._shaped.sample.std(ddof=1) / 2)
        if self._of_year:
            amount = years_words(size := math.ceil(size))
            phrase = f"{amount} {'earlier, before' if below else 'later, after'} {knot}"
        else:
            amount = self._with_unit(rounded(size))
            way = "lower" if below else "higher"
            phrase = f"{self.label} {way} by {amount}, when {self._form} {knot}"
        return "−" * below + amount, phrase, size

    def ranged(self, knot: float, lower: float, upper: float) -> str:
        ends = f" ({self.value(lower)} to {self.value(upper)})" if lower < upper else ""
        return self.value(knot) + ends

    def estimated(self, lower: float, upper: float) -> str:
        """A sentence to follow a finding, with the knot's interval."""
        if math.isnan(lower):
            return ""
        ends = " to ".join(dict.fromkeys(map(self.value, (lower, upper))))
        choices = self._shaped.choices
        beyond = ", or beyond what was tried" * bool(lower <= choices[0] or upper >= choices[-1])
        return f" The data chose that {self.knot_word} (95% interval {ends}{beyond})."

    def outline(self) -> np.ndarray:
        """Values across the data, with one on each side of the knot so that a step is upright."""
        read, knot = self._shaped.read, self._shaped.knot
        corner = [] if self._form == LOG else [np.nextafter(knot, -np.inf), knot]
        return np.union1d(np.linspace(read.min(), read.max(), 200), corner)
