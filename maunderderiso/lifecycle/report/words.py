"""A study's stages, effects and parameters in the report's words, and an effect's size in them."""

import copy
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import astuple, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from covariates.effects import SIGNS
from covariates.scaling import Moments, scale
from covariates.shapes import YEAR, knot_name
from maunderderiso.errors import listing
from maunderderiso.lifecycle.fitted.fit import Fit, tables_of
from maunderderiso.lifecycle.model.kinds import BETWEEN, EFFECT
from maunderderiso.lifecycle.report.shape_words import ShapeWords, round_near
from maunderderiso.lifecycle.study.candidates import labelled
from maunderderiso.lifecycle.study.contents import Contents
from maunderderiso.lifecycle.study.density_forms import DENSITY_FORMS
from maunderderiso.lifecycle.study.description import years_words
from maunderderiso.lifecycle.study.labels import Label
from maunderderiso.lifecycle.study.processes import PROCESS_WORDS
from maunderderiso.lifecycle.study.study import Study, contents_of
from maunderderiso.lifecycle.study.surveys import SURVIVAL
from maunderderiso.reporting.display import capital, change_text, percent, rounded

_TIMINGS = {"before": "before crowding", "after": "after crowding", "capacity": "through crowding"}


class Rise(NamedTuple):
    """A round rise in a covariate, of about one standard deviation.

    `step` is what it adds to the column that the coefficient multiplies, which for a mortality is
    negative. Every size in a report is a coefficient times this, so all have one sign.
    """

    amount: str
    phrase: str
    step: float


def _as_one(study: Contents) -> Contents:
    """Several populations are spoken of as one whose covariates have the mean of their means."""
    if not study.members:
        return study

    def usual(moments: Iterable[Moments]) -> Moments:
        return Moments(*np.mean(list(map(astuple, moments)), axis=0).tolist())

    designs, one = [own.design for own in study.members.values()], copy.copy(study)
    one.design = replace(
        study.design,
        moments={n: usual(own.moments[n] for own in designs) for n in study.design.moments},
        shaped={
            name: replace(shaped, scaled_by=usual(own.moments_of(name) for own in designs))
            for name, shaped in study.design.shaped.items()
        },
    )
    return one


class Words:
    def __init__(self, study: Study) -> None:
        self._study = own = _as_one(contents_of(study))
        self._effects = {name: labelled(e, own.labels) for name, e in own.design.effects.items()}
        self.shapes = {
            name: ShapeWords(shaped, own.labels.get(shaped.shape.source), self._effects[name].unit)
            for name, shaped in own.design.shaped.items()
        }
        self._titles = {name: self.label(name) for name in self._effects}
        # Effects that share a label get more and more words, until they differ.
        for more in (self._place, self._timing, " ({})".format):
            counts = Counter(self._titles.values())
            shared = [name for name, title in self._titles.items() if counts[title] > 1]
            self._titles |= {name: self._titles[name] + more(name) for name in shared}

    def label(self, name: str) -> str:
        effect = self._effects[name]
        if name in self.shapes and not effect.label:
            return self.shapes[name].title
        if effect.label or not effect.main_effects:
            return effect.label or effect.covariate
        first, second = map(self.label, effect.main_effects)
        return f"{first}, squared" if first == second else f"{first} × {second}"

    def _place(self, name: str) -> str:
        effect = self._effects[name]
        return (
            f", on {f'survey {effect.survey}' if effect.survey else self.stage(effect.from_stage)}"
        )

    def _timing(self, name: str) -> str:
        own = self._effects[name]
        twins = (
            self._effects[n] for n, title in self._titles.items() if title == self._titles[name]
        )
        if len({effect.timing for effect in twins}) > 1:
            return f" {_TIMINGS.get(own.timing, '')}"
        return f", {own.year_offset:+} years" if own.year_offset else ""

    def stage(self, name: str) -> str:
        return self._study.labels.get(name, Label()).label or name

    def measure(self, name: str) -> tuple[str, str]:
        """The label and the unit of a column or a stage."""
        label, unit, _ = self._study.labels.get(name, Label())
        own = (e for e in self._effects.values() if e.source == name)
        return label or name, unit or next((e.unit for e in own if e.unit), "")

    def measured(self, stage: str, survey: str) -> str:
        """What a survey of a stage is an index of."""
        tags = self._study.surveys[survey].measures == SURVIVAL
        return "survival of " * tags + self.stage(stage)

    def effect(self, name: str) -> str:
        """No two effects of a study get the same words."""
        return self._titles.get(name, name)

    def effects(self, names: Iterable[str]) -> str:
        quoted = [f"“{self.effect(name)}”" for name in names]
        return listing(quoted, len(quoted))

    def explained(self, text: str) -> str:
        """With its label put before each name of an effect that is no ordinary word."""
        coded = [n for n, e in self._effects.items() if e.label and re.search(r"[_\d]", n)]
        pattern = rf"(?<![\w'])({'|'.join(map(re.escape, coded))})(?![\w'])"
        return re.sub(pattern, lambda m: f"“{self.effect(m[1])}” ({m[1]})", text) if coded else text

    def plain(self, text: str, fit: Fit) -> str:
        """As `explained`, with words for a fit's parameters and for the codes of a search."""
        stages = "|".join(map(re.escape, self._study.graph.leaving))
        tags = "|".join(own.tag for own in PROCESS_WORDS.values())
        names = "|".join(re.escape(n) for n in fit.parameters.index if n not in self._effects)
        ways: dict[str, Callable[[re.Match[str]], str]] = {
            rf"(?<=[Tt]he model )none(?= (?:{tags}):)": lambda _: "with no crowding",
            rf"({stages})=({'|'.join(DENSITY_FORMS)})\b": lambda m: (
                f"with a {m[2].title()} curve from {self.transition(m[1])}"
            ),
            rf"\b({tags}):({stages})(?!\w)": lambda m: f"and {m[1]} in {self.stage(m[2])}",
            r"h\(0\.05\) = (\d\.\d+)": lambda m: (
                f"a twentieth of the usual number would give {float(m[1]):.0%} of the usual output"
            ),
            rf"(?<![\w'])({names})(?![\w'\[]| =)": lambda m: f"“{self.parameter(m[1], fit)}”",
            r"(?<=boundary \()[^=()]+ = ": lambda _: "",
        }
        for pattern, words in ways.items():
            text = re.sub(pattern, words, text)
        return self.explained(text)

    def transition(self, stage: str) -> str:
        graph = self._study.graph
        source, to, lag = graph.transition_from(stage)
        following = "the next " * (lag > 0 and (to == source or graph.is_chain))
        return f"{self.stage(stage)} to {following}{self.stage(graph.stages[to])}"

    def place(self, name: str) -> str:
        effect = self._effects[name]
        return f"survey {effect.survey}" if effect.survey else self.transition(effect.from_stage)

    def density(self, forms: Mapping[str, str]) -> str:
        said = (f"{form.title()} from {self.transition(stage)}" for stage, form in forms.items())
        return listing(said) or "none"

    def parameter(self, name: str, fit: Fit) -> str:
        if name in self._effects:
            return self.effect(name)
        for effect in (effect for effect in self.shapes if knot_name(effect) == name):
            return f"{capital(self.shapes[effect].knot_word)} of {self.effects([effect])}"
        known = tables_of(fit)
        kind, about, _, whose = known.described.get(name) or known.prepared.parameters[name]
        if kind is EFFECT:
            return f"{self.effect(about[0])}, in {whose[1:-1]}"
        if kind is BETWEEN:
            return kind.words.format(self.effects(about) if about[0] in self._effects else about[0])
        first = next(iter(about), "")
        return kind.words.format(
            *map(self.stage, about),
            survey=first,
            transition=self.transition(first) if first in self._study.graph.leaving else "",
            arriving=first and f" arriving from {self.stage(first)}",
        ) + f", in {whose[1:-1]}" * bool(whose)

    def is_turned(self, name: str) -> bool:
        """Whether a coefficient has the opposite sign to its effect, as a mortality's has."""
        return name in self._effects and self.rise(name).step < 0

    def _at_mean(self, name: str) -> float:
        effect = self._effects[name]
        moments = self._study.design.moments_of(name)
        return float(scale(np.array(moments.mean), effect.scaling, moments))

    def from_mean(self, name: str, years: np.ndarray) -> np.ndarray:
        """An effect's column less its value at the mean; or for a product, the product of those."""
        if mains := self._effects[name].main_effects:
            return np.prod([self.from_mean(main, years) for main in mains], axis=0)
        return self._study.design.column(self._study.covariates, name, years) - self._at_mean(name)

    def moved(self, name: str, among: Iterable[str], by: Any) -> dict[str, Any]:
        """How far each column moves as this one's leaves its mean, with the others at theirs."""
        found = {name: by}
        for other in among:
            if name in (mains := self._effects[other].main_effects):
                first, second = (self._at_mean(main) + by * (main == name) for main in mains)
                found[other] = first * second - math.prod(map(self._at_mean, mains))
        return found

    def covariate(self, name: str, years: np.ndarray) -> tuple[np.ndarray, str]:
        """What an effect reads in the years that it acts, in the user's units, and its title."""
        effect, design, table = self._effects[name], self._study.design, self._study.covariates
        if effect.main_effects:
            values = self.from_mean(name, years) / self.rise(name).step
            return values, f"{self.label(name)}, from the mean"
        read, unit = years + effect.year_offset, f" ({effect.unit})" * bool(effect.unit)
        if name in self.shapes:  # a gap has no place along a shape
            return design.raw(table, effect.source, read), self.shapes[name].label + unit
        return design.unscaled(table, name, read), self.label(name) + unit

    def outline(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Values of a shape's covariate that trace it, and `from_mean` at each."""
        shaped, values = self._study.design.shaped[name], self.shapes[name].outline()
        column = scale(shaped.of(values), self._effects[name].scaling, shaped.moments)
        return values, column - self._at_mean(name)

    def rise(self, name: str) -> Rise:
        effect, label = self._effects[name], self.label(name)
        if effect.main_effects:
            # This is the same in any scaling, which the product's own size is not.
            first, second = map(self.rise, effect.main_effects)
            if len(set(effect.main_effects)) == 1:
                phrase = f"{first.phrase} again, beyond the effect of the rise before"
                return Rise(f"a further {first.amount}", phrase, 2 * first.step**2)
            phrase = f"{first.phrase} together with {second.phrase}, beyond their separate effects"
            return Rise(f"{first.amount} and {second.amount}", phrase, first.step * second.step)
        mean, sd = astuple(self._study.design.moments_of(name))
        divisor = self._study.design.divisor(name)
        if name in self.shapes:
            amount, phrase, size = self.shapes[name].rise()
            return Rise(amount, phrase, size / divisor)
        size, unit = round_near(sd), effect.unit
        step = size / divisor
        if effect.covariate == YEAR:
            amount = years_words(whole := math.ceil(size))
            return Rise(amount, f"{amount} later", whole / divisor)
        if effect.scaling == "mortality":
            size = round_near(min(sd, 0.45 * (1 - mean)))
            size, unit, step = 100 * size, "percentage points", math.log1p(-size / (1 - mean))
        if math.isclose(size, 1) and re.fullmatch(r"(unit|day|percentage point)s", unit):
            unit = unit[:-1]
        amount = f"{rounded(size)}{' ' * (unit != '%')}{unit}".strip()
        stated = self._study.labels.get(effect.covariate, Label())
        if stated.rise and (effect.label, effect.unit) == stated[:2]:
            return Rise(amount, f"{amount} {stated.rise}", step)
        return Rise(amount, f"{label} higher by {amount}", step)

    def sizes(self, table: pd.DataFrame, columns: Iterable[str] = ()) -> pd.DataFrame:
        """A table of coefficients by effect, as the log changes that each one's rise makes."""
        steps = [self.rise(str(name)).step for name in table.index]
        found = table[[*(columns or ("estimate", "lower", "upper"))]].mul(steps, axis=0)
        if "lower" in found:
            ends = np.sort(found[["lower", "upper"]].to_numpy(float), axis=1)
            found = found.assign(lower=ends[:, 0], upper=ends[:, 1])
        return found

    def changes(self, table: pd.DataFrame, covariance: pd.DataFrame | None = None) -> pd.DataFrame:
        """`sizes` of one model's effects. A main effect's takes in its squares and interactions."""
        found, names = self.sizes(table), list(map(str, table.index))
        for name in names:
            weights = pd.Series(self.moved(name, names, self.rise(name).step))
            if (weights := weights[weights != 0]).size > 1:
                own, half = table.loc[weights.index], np.nan
                if covariance is not None:
                    matrix = covariance.reindex(index=own.index, columns=own.index, fill_value=0)
                    # The widest of their intervals, in standard errors, may have been calibrated.
                    reach = ((own["upper"] - own["lower"]) / (2 * own["se"])).max()
                    half = reach * np.sqrt(weights @ matrix @ weights)
                size = weights @ own["estimate"]
                found.loc[name] = [size, size - half, size + half]
        return found

    def detectable(self, name: str, size: float) -> str:
        """A size as the change in each direction that the effect's stated sign allows."""
        sign = SIGNS[self._effects[name].sign] * np.sign(self.rise(name).step)
        changes = (
            change_text(np.exp(min(abs(size), 50) * side)) for side in (-1, 1) if side != -sign
        )
        return " or ".join(dict.fromkeys(changes))

    def oriented(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table by parameter, with a mortality's coefficient as that of −log(1 − u)."""
        turned, table = [self.is_turned(str(name)) for name in table.index], table.copy()
        ends = -table.loc[turned, ["estimate", "upper", "lower"]].to_numpy(float)
        table.loc[turned, ["estimate", "lower", "upper"]] = ends
        return table

    def acts_on(self, name: str, density: Mapping[str, str]) -> tuple[str, str, str]:
        """What an effect changes, and the words for more and for less of that."""
        effect, graph = self._effects[name], self._study.graph
        if effect.survey:
            return f"catchability in survey {effect.survey}", "higher", "lower"
        leaving, to = self.stage(effect.from_stage), graph.transition_from(effect.from_stage).to
        if effect.timing == "capacity":
            return f"crowding among {leaving}", "more", "less"
        if effect.timing == "before" and effect.from_stage in self._study.logistic:
            return f"odds that {leaving} survive", "higher", "lower"
        if effect.timing == "before" and effect.from_stage in density:
            return f"{leaving} before crowding acts", "more", "fewer"
        sources = [link.to for link in graph.links] + [term.total for term in graph.terms]
        others = f" from {leaving}" * (sources.count(to) > 1)
        return self.stage(graph.stages[to]) + others, "more", "fewer"

    def _when(self, name: str) -> str:
        """A year offset, unless it only reads the one year in which a chain's young arrive."""
        own, graph = self._effects[name], self._study.graph
        twins = (e for n, e in self._effects.items() if self.place(n) == self.place(name))
        offsets = {e.year_offset for e in twins if e.covariate == own.covariate}
        usual = graph.is_chain and not own.survey and graph.transition_from(own.from_stage).lag
        if not own.year_offset or offsets == {usual}:
            return ""
        years = years_words(abs(own.year_offset))
        start = "the survey" if own.survey else f"the year of the {self.stage(own.from_stage)}"
        return f", {years} {'after' if own.year_offset > 0 else 'before'} {start}"

    def opening(self, name: str) -> str:
        """The rise that a finding is for, as "1 °C warmer in July"."""
        effect, phrase = self._effects[name], self.rise(name).phrase
        labelled = all(
            self.shapes[own].is_worded if own in self.shapes else self._effects[own].label
            for own in effect.main_effects or (name,)
        )
        return (capital(phrase) if labelled else phrase) + self._when(name)

    def finding(self, name: str, density: Mapping[str, str], logs: Iterable[float]) -> str:
        """As "1 °C warmer in July: 18% fewer juveniles (8% to 27%)", from a row of `sizes`."""
        what, more, fewer = self.acts_on(name, density)
        change, *ends = np.expm1(np.minimum(list(logs), 50.0))

        def amount(value: float, *, worded: bool = True) -> str:
            return percent(abs(value)) + f" {fewer if value < 0 else more}" * worded

        opening = self.opening(name)
        if np.isnan(change) or not change:
            return f"{opening}: no {'measurable ' * bool(change)}change in {what}"
        interval = ""
        if ends and ends[0] < ends[1]:
            across = bool(ends[0] < 0 < ends[1])
            ends = ends if across else sorted(ends, key=abs)
            interval = f" ({' to '.join(amount(end, worded=across) for end in ends)})"
        return f"{opening}: {amount(change)} {what}{interval}"
