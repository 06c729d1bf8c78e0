"""The years after a fit, with the outputs that are still on their way."""

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from maunderderiso.lifecycle.fitted.replay import rerun
from maunderderiso.lifecycle.fitted.simulation import LOG_RANGE, run_years
from maunderderiso.lifecycle.fitted.solved import History, Solved
from maunderderiso.lifecycle.model.observation_sets import observed
from maunderderiso.lifecycle.model.year import is_empty, some_years
from maunderderiso.lifecycle.study.inputs import amounts


class RecentPast:
    """The last fitted years: all that have an output on its way, or one that no data have seen."""

    def __init__(self, solved: Solved) -> None:
        self.solved, self.study, self.graph = solved, solved.contents, solved.layout.graph
        self._observed = observed(self.study)
        unseen = np.flatnonzero(~self._outputs_seen.all(axis=0)).tolist()
        self.length = max(solved.layout.before + 1, len(self.study.years) - min(unseen, default=0))
        self.years = self.study.years[-self.length :]

    @cached_property
    def _seen(self) -> Bool[np.ndarray, "stage year"]:
        """Whether an abundance, or anything that came of it, was observed."""
        seen, years = self._observed.copy(), len(self.study.years)
        joins = [*self.graph.links, *((part, total, 0) for part, total, _ in self.graph.terms)]
        for year in reversed(range(years)):
            for source, to, lag in sorted(joins, reverse=True):
                seen[source, year] |= year + lag < years and seen[to, year + lag]
        return seen

    @cached_property
    def _outputs_seen(self) -> Bool[np.ndarray, "transition year"]:
        links = self.graph.links[: self.graph.transitions]
        seen = np.array([np.pad(self._seen[to, lag:], (0, lag)) for _, to, lag in links])
        seen[:, : self.study.first] = True  # the population was not yet followed
        for stage, year in self.study.survivals[["stage", "year"]].to_numpy():
            seen[self.graph.leaving.index(stage), np.searchsorted(self.study.years, year)] = True
        return seen

    def seen_output(self, stage: str) -> Bool[np.ndarray, "recent"]:
        """Whether the data already say something of what left a stage in each year."""
        return self._outputs_seen[self.graph.leaving.index(stage), -self.length :]

    @property
    def settled(self) -> Bool[np.ndarray, "stage recent"]:
        """What no scenario can change: a count, or an arrival that a later count bears on."""
        arrives = np.isin(range(self.graph.size), [k.to for k in self.graph.links if k.lag])
        return (self._observed | (self._seen & arrives[:, None]))[:, -self.length :]


def _common_errors(
    solved: Solved, theta: np.ndarray, fresh: Float[np.ndarray, "draw transition step"]
) -> Float[np.ndarray, "draw transition year+step"]:
    """Those that a population shares with others: in the study's years, and then new ones."""
    rate, layout = solved.rates(theta), solved.layout
    errors = np.reshape(rate.common, (len(theta), -1, layout.years))
    angle = rate.rho[..., None] if rate.rho.size else 0.0
    for step in range(fresh.shape[-1] if errors.size else 0):
        new = np.sin(angle) * errors[..., -1:] + np.cos(angle) * fresh[..., [step]]
        errors = np.concatenate([errors, new], axis=-1)
    return errors


class Futures:
    """Draws of the parameters, the recent past and the errors to come, which scenarios share."""

    def __init__(
        self,
        recent: RecentPast,
        steps: int,
        random: np.random.Generator,
        theta: Float[np.ndarray, "draw parameter"],
        past: History | None = None,
        common: Float[np.ndarray, "draw transition step"] | None = None,
        *,
        mirrored: bool = False,
    ) -> None:
        """Unless it is given, the `past` under each draw comes from the normal approximation.

        Populations that are projected together are given the same new `common` errors. If
        `mirrored`, the second half of the draws have the opposite luck to the first.
        """
        solved, optimum = recent.solved, recent.solved.optimum
        self.recent, self.theta = recent, theta

        def luck(drawn: np.ndarray, mean: np.ndarray | float = 0.0) -> np.ndarray:
            half = (drawn - mean)[: len(theta) // 2]
            return mean + np.concatenate([half, -half]) if mirrored else drawn

        self.errors = luck(random.normal(size=(len(theta), solved.layout.pipeline.errors, steps)))
        if common is None:
            common = random.normal(size=(*solved.rates(theta).synchrony.shape, steps))
        self._common = _common_errors(solved, theta, luck(common))

        def stacked(theta: np.ndarray, mode: np.ndarray) -> np.ndarray:
            return np.concatenate(solved.history(theta, mode)[:2], axis=-2)

        if past is None:
            centre, jacobian = optimum.linearisation.jacobian(stacked)
            moved = np.tensordot((theta - optimum.theta)[:, optimum.positions], jacobian, 1)
            arguments, logs = np.split(centre + moved, [-solved.layout.graph.size], -2)
            about = History(arguments, logs, solved.prepared.log_unit)
            past = solved.drawn(random, len(theta), about)
            past = about._replace(
                arguments=luck(past.arguments, arguments), logs=luck(past.logs, logs)
            )
        years, study = slice(-recent.length, None), solved.contents
        logs = np.clip(past.logs[..., years], -LOG_RANGE, LOG_RANGE)
        self.past = past._replace(arguments=past.arguments[..., years], logs=logs)
        self._fitted = study.design.columns(study.covariates, solved.effects, recent.years)
        self._given = amounts(study.inputs, study.covariates, recent.years)

    def run(
        self,
        columns: Float[np.ndarray, "draw effect recent+step"],
        held: Float[np.ndarray, "link recent+step"] | None,
        given: Float[np.ndarray, "draw input recent+step"],
        released: Float[np.ndarray, "stage step"] | None = None,
    ) -> Float[np.ndarray, "draw 1+step stage"]:
        """Log abundances from the last fitted year on, with −∞ for a stage that is left empty."""
        solved, recent = self.recent.solved, self.recent.length
        layout, errors = solved.layout, solved.layout.pipeline.errors
        with np.errstate(over="ignore"):
            fitted, year = (
                some_years(
                    solved.scenario_year(self.theta, solved.terms_with(own), inputs),
                    slice(layout.before, None),
                )
                for own, inputs in ((self._fitted, self._given), (columns, given))
            )
            if year.common is not None:
                common, root = self._common[..., -columns.shape[-1] :], year.common[1]
                fitted = fitted._replace(common=(common[..., :recent], root))
                year = year._replace(common=(common, root))
            _, sent = rerun(layout, fitted, year, self.past, 0, self.recent.settled)
        state = np.zeros((len(sent), errors + layout.pipeline.sent, columns.shape[-1]))
        state[:, :errors, recent:] = self.errors
        state[:, errors:, :recent] = np.clip(sent, -LOG_RANGE, LOG_RANGE)
        if released is not None:
            with np.errstate(divide="ignore"):
                released = np.log(released) - solved.prepared.log_unit[:, None]
        ahead = run_years(layout, year._replace(held=held), state, recent, released)
        logs = np.concatenate([self.past.logs[..., -1:], ahead], axis=-1)
        return (
            np.where(is_empty(layout, logs), -np.inf, logs).swapaxes(1, 2)
            + solved.prepared.log_unit
        )
