"""The covariates that a projection meets: from the table, drawn from the past, or a scenario's."""

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from covariates.extrapolation import outside_data
from covariates.shapes import BELOW, STEP, YEAR
from maunderderiso.errors import StudyError, listing, spans
from maunderderiso.lifecycle.fitted.futures import RecentPast
from maunderderiso.lifecycle.study.contents import Contents
from maunderderiso.lifecycle.study.inputs import amounts, columns_of, require_not_negative
from maunderderiso.reporting.display import rounded
from maunderderiso.tables.yearly import Replacements, replaced, require_logs, years_named

# The last years are called unusual if their mean is this many standard errors from that drawn on.
_LAST_YEARS, _UNUSUAL = 5, 2.0


def columns_read(study: Contents, effects: Iterable[str]) -> list[str]:
    """Of the covariates table, by a model's effects and by the inputs."""
    sources = (source for name in effects for source in study.design.sources(name))
    return list(dict.fromkeys([*sources, *columns_of(study.inputs)]))


class Conditions:
    """A value is open if it lies ahead, or is missing and meets only outputs that no data saw."""

    def __init__(
        self, recent: RecentPast, ahead: np.ndarray, first: int, last: int, *, afresh: bool = False
    ) -> None:
        """Values that are not known are drawn from the years `first` to `last`.

        If `afresh`, those are the values that meet an output due after the study, known or not.
        """
        self.solved, self.study, design = recent.solved, recent.study, recent.study.design
        self.leaving, self.last = np.append(recent.years, ahead), recent.years[-1]
        effects = [design.effects[name] for name in self.solved.effects]
        self.used = columns_read(self.study, self.solved.effects)
        offsets = [0, *(effect.year_offset for effect in design.effects.values())]
        read = np.arange(self.leaving[0] + min(offsets), self.leaving[-1] + max(offsets) + 1)
        self.known = self.study.covariates.reindex(read, columns=self.used)
        # Nothing is still to come from a stage that was empty.
        empty = dict(
            zip(self.study.stages, self.study.empty()[:, -len(recent.years) :], strict=True)
        )
        # Catchability makes no difference to abundance, so its effects count as settled.
        self._unseen: Bool[np.ndarray, "effect year"] = np.array(
            [
                np.append(~(recent.seen_output(e.from_stage) | empty[e.from_stage]), ahead > 0)
                if not e.survey
                else self.leaving < 0
                for e in effects
            ],
            bool,
        ).reshape(len(effects), len(self.leaving))
        for effect, unseen in zip(effects, self._unseen, strict=True):
            if afresh and not effect.survey:
                graph = self.study.graph
                lag = graph.step * graph.transition_from(effect.from_stage).lag
                unseen &= self.leaving + lag > self.last
        self.open = pd.DataFrame(False, read, self.used)
        for effect, unseen in zip(effects, self._unseen, strict=True):
            if not (effect.survey or effect.main_effects):
                years = self.leaving + effect.year_offset
                for name in design.sources(effect.name):
                    missing = self.known[name][years].isna().to_numpy() | afresh
                    self.open.loc[years[(years > self.last) | (unseen & missing)], name] = True
        self.open.loc[ahead, columns_of(self.study.inputs)] = True
        self.drawn = self.open & (self.known.isna() | afresh)
        self.pool = self.study.covariates.reindex(range(first, last + 1), columns=self.used)
        for name in self.used:
            if self.drawn[name].any() and self.pool[name].isna().all():
                raise StudyError(
                    f"resample: {name} has no value in {spans(self.pool.index)} to draw from. "
                    "Give years that have some."
                )
        self.pool = self.pool.dropna(how="all")

    def draw(
        self, random: np.random.Generator, draws: int, years: np.ndarray | None = None
    ) -> pd.DataFrame:
        """Each draw's years, end to end. Whole years are drawn, which keeps correlations.

        Several populations are given the same `years`, by (draw, year) up to the last that is
        read. One that has no values in such a year draws another.
        """
        table = self.known.iloc[np.tile(np.arange(len(self.known)), draws)]
        if self.pool.empty:
            return table
        rows = random.integers(len(self.pool), size=len(table))
        if years is not None:
            shared = self.pool.index.get_indexer(pd.Index(years[:, -len(self.known) :].ravel()))
            rows = np.where(shared >= 0, shared, rows)
        values = self.pool.to_numpy()[rows]
        for own, (_, recorded) in zip(values.T, self.pool.items(), strict=True):
            # A gap in a drawn year is filled from another year, since the mean would not vary.
            if (gaps := np.isnan(own)).any() and recorded.notna().any():
                own[gaps] = random.choice(recorded.dropna().to_numpy(), gaps.sum())
        values = np.where(np.tile(self.drawn, (draws, 1)), values, table)
        return pd.DataFrame(values, table.index, table.columns)

    def changed(self, drawn: pd.DataFrame, changes: Replacements, place: str) -> pd.DataFrame:
        table = drawn.copy()
        for name, change in (item for item in changes.items() if item[0] in self.used):
            is_open = np.resize(self.open[name].to_numpy(), len(drawn))
            past = {year for year in years_named(change) if year <= self.last}
            if fixed := past - set(drawn.index[is_open]):
                raise StudyError(
                    f"{place}.{name}: {spans(fixed)} is past, and the data already show what came "
                    f"of it. Give years after {self.last}, or use impact to change the past."
                )
            rows = is_open | (drawn.index > self.last)
            new = replaced(drawn[rows], {name: change}, self.study.design, place)
            table.loc[rows, name] = new[name].to_numpy()
        require_not_negative(self.study.inputs, table, place)
        require_logs(table, self.study.design, self.solved.effects, place)
        return table

    def columns(self, table: pd.DataFrame) -> Float[np.ndarray, "draw effect year"]:
        """What each coefficient multiplies. An output that was seen keeps its fitted gaps."""
        design, effects, size = self.study.design, self.solved.effects, len(self.known)
        rows = np.arange(0, len(table), size)[:, None] + self.leaving - self.known.index[0]
        gaps = self.open.to_numpy(bool) & (self.known.index <= self.last)[:, None]
        as_fitted = table.mask(np.tile(gaps, (len(rows), 1)), self.known.loc[table.index])
        dates = np.tile(self.leaving, len(rows))
        both = [
            design.columns(own.reset_index(drop=True), effects, rows.ravel(), dates)
            .reshape(len(effects), *rows.shape)
            .transpose(1, 0, 2)
            for own in (table, as_fitted)
        ]
        return np.where(self._unseen, *both)

    def inputs(self, table: pd.DataFrame) -> Float[np.ndarray, "draw input year"]:
        """A past input keeps its gaps, in which it sent nothing."""
        rows = (
            np.arange(0, len(table), len(self.known))[:, None] + self.leaving - self.known.index[0]
        )
        given = amounts(self.study.inputs, table.reset_index(drop=True), rows.ravel())
        fitted = amounts(self.study.inputs, self.study.covariates, self.leaving)
        return np.where(
            self.leaving > self.last, given.reshape(len(given), *rows.shape).swapaxes(0, 1), fitted
        )

    def _years(self, which: pd.DataFrame) -> str:
        return spans(which.index[which.any(axis=1)])

    def notes(self) -> list[str]:
        """Where the values came from."""
        said, given = [], self.open & ~self.drawn
        what = "Covariates"
        if self.study.is_brood_table:
            what = "Spawners" + " and covariates" * (len(self.used) > 1)
            said.append(
                "These are each brood's recruits, for the spawners below. A brood table has no "
                "ages or harvest, so the recruits do not go on to spawn, and this is no measure of "
                "the risk to the stock."
            )
        if given.any(axis=None):
            said.append(f"{what} for {self._years(given)} are in the study's table, and used.")
        if self.drawn.any(axis=None):
            said.append(
                f"{what} that are not yet known are drawn from the years "
                f"{spans(self.pool.index)}, unless a scenario sets them. Other years can give "
                "another answer; choose them with 'resample'."
            )
        for name, gaps in self.drawn.loc[: self.last].items():
            if gaps.any():
                said.append(
                    f"{name} has no value in {spans(gaps.index[gaps])}, and the outcome of that is "
                    "still to be seen. It is treated as a future value."
                )
        for effect in map(self.study.design.effects.__getitem__, self.solved.effects):
            if effect.source == YEAR and not effect.survey:
                said.append(
                    f"{effect.name} stays as it was in the last years, with no further shift."
                    if effect.shape and effect.shape.form in (STEP, BELOW)
                    else f"{effect.name} is a trend, and runs on through every projected year. The "
                    "data cannot say that it will."
                )
        return said or ["The model has no effects on survival, so no past years are drawn on."]

    def unusual_years(self, coefficients: pd.Series, held: str = "") -> list[str]:
        """A caution if the effects were lately much kinder or harsher than in the years drawn.

        Those of a covariate that is `held` at some value are left out.
        """
        study, effects = self.study, self.study.design.effects
        names = [n for n in self.solved.effects if effects[n].timing in ("before", "after")]
        names = [name for name in names if held not in study.design.sources(name)]
        weights = coefficients[names].fillna(0.0).to_numpy()
        # The year itself is never drawn, so it is the same on both sides.
        usual, lately = (
            weights @ study.design.columns(study.covariates, names, years, 0 * years + self.last)
            for years in (self.pool.index.to_numpy(), study.years[-_LAST_YEARS:])
        )
        if not self.drawn.any(axis=None) or len(usual) < 2 * _LAST_YEARS:
            return []
        gap = lately.mean() - usual.mean()
        if np.isclose(gap, 0):
            return []
        return [
            f"In {spans(study.years[-_LAST_YEARS:])} the effects left {rounded(np.exp(gap))} times "
            "as many animals as in the years drawn on. If that lasts, this projection is too "
            f"{'gloomy' if gap > 0 else 'hopeful'}. Compare one that draws on those years alone."
        ] * bool(abs(gap) > _UNUSUAL * usual.std(ddof=1) / _LAST_YEARS**0.5)

    def cautions(self, table: pd.DataFrame, changes: Replacements) -> Iterable[str]:
        """For the covariates as a scenario `changed` them."""
        for name in self.used:
            values = table[name][np.resize(self.open[name].to_numpy(), len(table))].to_numpy()
            fitted = self.study.covariates[name].loc[: self.last].to_numpy()
            if name in self.study.inputs.values():  # an input may well fall to zero
                fitted = np.append(fitted, 0.0)
            if caution := outside_data(name, fitted, values):
                yield caution
            read = self.open.index[self.open[name]]
            if unread := set(years_named(changes.get(name, 0.0))).difference(read):
                yield f"No effect reads {name} in {spans(unread)} within these years."
            elif name in changes and read.empty:
                yield f"Changing {name} makes no difference to abundance within these years."


def require_used(names: Iterable[str], used: Collection[str], place: str) -> None:
    if unused := [name for name in names if name not in used]:
        raise StudyError(
            f"{place}: this model does not use {listing(unused)}. Its effects read: "
            f"{listing(used) or 'nothing'}. Fit a model that holds it."
        )
