"""From a formula to a design matrix, with the scaling and levels that predictions reuse.

formulaic expands the terms and codes the factors. It would run any Python that it is given, so it
is never handed a user's text to work out: only names and levels that are made up here.
"""

import itertools
import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, listing
from maunderderiso.surveys.formulas import syntax
from maunderderiso.surveys.formulas.arithmetic import Expression
from maunderderiso.tables import limits

# Squares of anything larger overflow.
_LARGEST = 1e150

# (a frame's row, a column) -> the place that a message names
Where = Callable[[int, str], str]
Column: TypeAlias = "np.ndarray | pd.Categorical[str]"


def as_text(column: pd.Series) -> list[str]:
    return [f"{v:.15g}" if isinstance(v, float) else str(v) for v in column.tolist()]


class Formula:
    """`terms` maps each term to its factors. The intercept and the offsets are apart from them.

    So is `group`, the column whose labels have random effects.
    """

    def __init__(self, text: str, place: str) -> None:
        self.text = syntax.right_side(text, place)
        self.place, self.intercept = place, False
        self.factors: dict[str, Expression] = {}
        self.terms: dict[str, tuple[str, ...]] = {}
        self.offsets: list[str] = []
        fixed, self.group = syntax.without_group(self.text, place)
        for term in syntax.parse(fixed, place):
            if [factor.expr for factor in term] == ["1"]:
                self.intercept = True
                continue
            names = tuple(self._add(f.expr, f.eval_method.value == "lookup") for f in term)
            if not any(self.factors[name].wrapper == "offset" for name in names):
                self.terms[":".join(names)] = names
            elif len(names) == 1:
                self.offsets += names
            else:
                raise StudyError(f"{place}: an offset cannot be in an interaction.")
        self._levels: dict[str, list[str]] = {}
        self._spec: Any = None  # formulaic's ModelSpec, which has no types
        self.cautions: list[str] = []

    def _add(self, text: str, lookup: bool) -> str:
        if text not in self.factors:
            self.factors[text] = Expression(text, self.place, lookup=lookup)
        return text

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(c for factor in self.factors.values() for c in factor.columns))

    @property
    def covariates(self) -> list[str]:
        """The columns that are in a term, and not only in an offset."""
        factors = (self.factors[name] for term in self.terms.values() for name in term)
        return list(dict.fromkeys(c for factor in factors for c in factor.columns))

    def with_only(self, terms: list[str]) -> str:
        """The text of this formula with its intercept, its offsets and these terms."""
        listed = [":".join(self.factors[f].written for f in self.terms[term]) for term in terms]
        group = self.group if self.group.isidentifier() else f"`{self.group}`"
        listed += self.offsets + [f"(1 | {group})"] * bool(self.group)
        return " + ".join(listed if self.intercept else ["0", *listed]) or "1"

    def _codes(self, name: str, column: pd.Series, where: Where) -> Column:
        texts = as_text(column)
        if name not in self._levels:
            found = list(dict.fromkeys(as_text(column.drop_duplicates().sort_values())))
            what = f"levels of {name}"
            limits.require_at_most(len(found), limits.COEFFICIENTS, what, self.place, "Pool some.")
            self._levels[name] = found
        levels = self._levels[name]
        codes = pd.Index(levels).get_indexer(pd.Index(texts))
        for row in np.flatnonzero(codes < 0)[:1]:
            raise StudyError(
                f"{where(row, str(column.name))}: '{texts[row]}' was not in the fit, which had "
                f"{listing(levels)}. Use one of those."
            )
        return pd.Categorical.from_codes(codes, pd.Index([str(n) for n in range(len(levels))]))

    def _values(self, name: str, frame: pd.DataFrame, where: Where) -> Column:
        factor = self.factors[name]
        for column in factor.columns:
            for row in np.flatnonzero(frame[column].isna())[:1]:
                raise StudyError(
                    f"{where(row, column)}: it is empty, and the {self.place} formula needs it. "
                    "Enter it, or empty y to leave the visit out."
                )
        text = [c for c in factor.columns if not pd.api.types.is_numeric_dtype(frame[c])]
        if factor.wrapper == "C" or (text and factor.is_column and not factor.wrapper):
            return self._codes(name, frame[factor.columns[0]], where)
        if text:
            raise StudyError(f"{self.place}: {name} needs numbers, and column '{text[0]}' is text.")
        values = factor.values({c: frame[c].to_numpy(float) for c in factor.columns})
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            raise StudyError(f"{where(row, factor.columns[0])}: {name} is not finite. Correct it.")
        if factor.degree and self._spec is None and len(set(values)) <= factor.degree:
            raise StudyError(f"{self.place}: {name} needs more distinct values than its degree.")
        return values

    def design(self, frame: pd.DataFrame, where: Where) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and the offset. The first call learns the levels and the scaling."""
        from formulaic import model_matrix

        values = {name: self._values(name, frame, where) for name in self.factors}
        offsets = {name: np.asarray(values[name]) for name in self.offsets}
        made_up = {name: f"v{number}" for number, name in enumerate(self.factors)}
        data = pd.DataFrame({made_up[name]: v for name, v in values.items()}, range(len(frame)))
        if self._spec is None:
            safe = {
                name: f"poly({made_up[name]}, {factor.degree})" if factor.degree else made_up[name]
                for name, factor in self.factors.items()
            }
            self._require_affordable(len(frame))
            self._caution(offsets)
            listed = [":".join(safe[name] for name in term) for term in self.terms.values()]
            text = " + ".join([str(int(self.intercept)), *listed])
            self._spec = model_matrix(text, data, context={}, output="numpy").model_spec
        matrix = np.asarray(self._spec.get_model_matrix(data, context={}), float)
        offset = sum((offsets[name] for name in self.offsets), np.zeros(len(frame)))
        matrix = matrix.reshape(len(frame), len(self._spec.column_names))
        if not (np.abs(np.column_stack([matrix, offset])) < _LARGEST).all():
            raise StudyError(f"{self.place}: a term is too large to work with. Rescale it.")
        return matrix, offset

    def _caution(self, values: dict[str, np.ndarray]) -> None:
        self.cautions += [
            f"In the {self.place} formula, {name} has only one level, {levels[0]}."
            for name, levels in self._levels.items()
            if len(levels) == 1
        ]
        self.cautions += [
            f"In the {self.place} formula, {a} and {b} vary alike, so one quantity seems to be "
            "applied twice. If so, drop one."
            for a, b in itertools.combinations(self.offsets, 2)
            if np.ptp(values[a] - values[b]) < 0.02 * np.ptp(values[a])
        ]

    def _require_affordable(self, rows: int) -> None:
        widths = {n: len(self._levels.get(n, ())) or f.degree or 1 for n, f in self.factors.items()}
        width = int(sum(np.prod([float(widths[n]) for n in term]) for term in self.terms.values()))
        limits.require_at_most(
            width, limits.COEFFICIENTS, "columns", self.place, "Use fewer terms."
        )
        limits.require_at_most(width * rows, limits.CELLS, "cells", self.place, "Use fewer terms.")

    def labels(self) -> list[tuple[str, str]]:
        """Each column's name, and its term; "" for the intercept."""
        names, found = list(self.factors), []

        def restored(match: re.Match[str]) -> str:
            name, level = names[int(match[1])], match[2]
            if name in self._levels:
                return f"{name}[{self._levels[name][int(level)]}]"
            return f"{name}[{level}]" if level else name

        by_factors = {frozenset(factors): term for term, factors in self.terms.items()}
        for term, positions in self._spec.term_indices.items():
            own = frozenset(names[int(n)] for n in re.findall(r"v(\d+)", str(term)))
            for column in (self._spec.column_names[at] for at in positions):
                label = re.sub(
                    r"(?:poly\()?v(\d+)(?:, \d\))?(?:\[(?:T\.)?(\d+)\])?", restored, column
                )
                found.append((label, by_factors.get(own, "")))
        return found
