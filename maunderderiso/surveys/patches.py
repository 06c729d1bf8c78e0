"""Occupancy in one season or many: equations 10 to 16 of Fleishman and others."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from scipy.special import expit, logit

from maunderderiso.compute.arrays import namespace
from maunderderiso.compute.kernels import log_expit
from maunderderiso.laplace.general import Maximum
from maunderderiso.laplace.integral import Integral
from maunderderiso.surveys.fit import SurveyFit, on_natural_scale
from maunderderiso.surveys.formula import Formula
from maunderderiso.surveys.model import Model
from maunderderiso.surveys.process import Linear, Process
from maunderderiso.surveys.syntax import checked
from maunderderiso.surveys.visits import Visits
from maunderderiso.tables import limits

_NEVER = -1e30


class _Data(NamedTuple):
    """`cell` is each visit's place in (season, site), and `seen` is by cell."""

    linear: tuple[Linear, ...]
    sign: Any
    used: Any
    cell: Any
    seen: Any


def _both(logits: Any) -> Any:
    """The log chances of no and yes, on a new first axis."""
    return namespace(logits).stack([log_expit(-logits), log_expit(logits)])


def _advance(state: Any, colonization: Any, extinction: Any) -> Any:
    """Equation 15, for log chances of (empty, occupied)."""
    return namespace(state).logaddexp(state[0] + _both(colonization), state[1] + _both(-extinction))


@dataclass(frozen=True)
class _Likelihood:
    sizes: tuple[int, ...]

    def __call__(self, theta: Array, _: Array, data: _Data) -> Array:
        parts = jnp.split(theta, np.cumsum(self.sizes)[:-1])
        first, *moves, detection = (m.at(part) for m, part in zip(data.linear, parts, strict=True))
        by_visit = data.used * log_expit(data.sign * detection)
        if_there = jax.ops.segment_sum(by_visit, data.cell, data.seen.size).reshape(data.seen.shape)
        evidence = jnp.stack([_NEVER * data.seen, if_there], axis=1)
        state = _both(first) + evidence[0]
        if moves:
            rows = (evidence[1:], *(move.reshape(-1, len(first)) for move in moves))
            state = lax.scan(lambda s, row: (_advance(s, *row[1:]) + row[0], None), state, rows)[0]
        return -jnp.sum(jnp.logaddexp(state[0], state[1]))


class _Patches(Model):
    """Sites through seasons. In a single-season model, each pair of them is a site."""

    shape: tuple[int, int]
    sites: pd.DataFrame

    def finish(self, states: list[Process], detection: Formula) -> None:
        made = self.visits.made
        detecting = Process(
            detection, "logit", self.visits.frame.iloc[made], self.visits.where(made)
        )
        self.lay_out([*states, detecting], {})
        if self.y.max() > 1:
            self.visits.notes.append("Any y above 0 is taken as a detection.")
        self.y = np.minimum(self.y, 1)
        self.fold = self.visits.frame["site"].cat.codes.to_numpy()[made]

    @property
    def n(self) -> int:
        return self.shape[1]

    def integral(self) -> Integral:
        return Integral(_Likelihood(self.sizes))

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.group, values, np.prod(self.shape)).reshape(self.shape)

    def data(self, y: np.ndarray, used: np.ndarray) -> _Data:
        linear = tuple(process.linear for process in self.processes.values())
        return _Data(
            linear, 2.0 * y - 1, 1.0 * used, self.group, 1.0 * (self._by_cell(y * used) > 0)
        )

    def typical(self) -> list[float]:
        seen, visited = self._by_cell(self.y) > 0, self._by_cell(1 + 0 * self.y) > 0
        shares = seen[visited].mean(), self.y[seen.ravel()[self.group]].mean()
        occupied, detected = logit(np.clip(shares, 0.05, 0.9))
        return [occupied, *[-1.0] * (len(self.processes) - 2), detected]

    def log_odds(self, theta: np.ndarray, *, given_data: bool) -> np.ndarray:
        """(season, site) log odds of being occupied, by the forward-backward recursions."""
        first, *moves, detection = self.predictors(theta)
        steps = [move.reshape(-1, len(first)) for move in moves]
        if_there = self._by_cell(log_expit((2 * self.y - 1) * detection))
        evidence = given_data * np.stack([_NEVER * (self._by_cell(self.y) > 0), if_there], axis=1)
        forward, backward = [_both(first) + evidence[0]], [np.zeros((2, len(first)))]
        for season in range(1, self.shape[0]):
            forward.append(
                _advance(forward[-1], *(s[season - 1] for s in steps)) + evidence[season]
            )
        for season in range(self.shape[0] - 1, 0, -1):
            moved = np.stack([_both(steps[0][season - 1]), _both(-steps[1][season - 1])])
            backward.insert(0, np.logaddexp.reduce(moved + evidence[season] + backward[0], axis=1))
        joint = np.array(forward) + backward
        return joint[:, 1] - joint[:, 0]

    def expected(self, maximum: Maximum) -> np.ndarray:
        occupied = expit(self.log_odds(maximum.theta, given_data=False)).ravel()
        return occupied[self.group] * expit(self.predictors(maximum.theta)[-1])

    def draw(self, theta: np.ndarray, random: np.random.Generator) -> np.ndarray:
        first, *moves, detection = map(expit, self.predictors(theta))
        states = [random.random(len(first)) < first]
        for gained, lost in zip(*(move.reshape(-1, len(first)) for move in moves), strict=True):
            states.append(random.random(len(first)) < np.where(states[-1], 1 - lost, gained))
        return 1.0 * np.ravel(states)[self.group] * (random.random(len(detection)) < detection)


class _OneSeason(_Patches):
    def __init__(self, table: Any, occupancy: str, detection: str) -> None:
        self.arguments = {"occupancy": occupancy, "detection": detection}
        state, detecting = (Formula(text, name) for name, text in self.arguments.items())
        self.visits = Visits.read(table, [state, detecting])
        keys = [key for key in ("season", "site") if key in self.visits.frame]
        self.sites, self.group = self.visits.units(keys)
        self.shape = (1, len(self.sites))
        self.finish([Process(state, "logit", *self.visits.gather(state, self.sites))], detecting)


class _ManySeasons(_Patches):
    def __init__(self, table: Any, **formulas: str) -> None:
        self.arguments = formulas
        names = ("initial", "colonization", "extinction", "detection")
        *states, detecting = (Formula(formulas[name], name) for name in names)
        self.visits = visits = Visits.read(table, [*states, detecting], ["season"])
        seasons, (sites, site) = visits.steps("season"), visits.units(["site"])
        self.shape = (len(seasons), len(sites))
        limits.require_at_most(
            len(seasons) * len(sites),
            limits.CELLS // 10,
            "site-seasons",
            "visits",
            "Check the seasons.",
        )
        self.group = (
            np.searchsorted(seasons, visits.numbered("season")[visits.made]) * len(sites) + site
        )
        self.sites = pd.DataFrame({"season": seasons}).merge(sites, "cross")
        if not pd.api.types.is_numeric_dtype(visits.frame["season"]):
            self.sites["season"] = pd.Categorical(
                self.sites["season"].astype(str), seasons.astype(str)
            )
        # A transition reads the covariates of the season that it leaves.
        rows = [self.sites[: len(sites)], *[self.sites[: -len(sites)]] * 2]
        processes = [
            Process(f, "logit", *visits.gather(f, r)) for f, r in zip(states, rows, strict=True)
        ]
        self.finish(processes, detecting)


class Occupancy(SurveyFit):
    """A fit from `occupancy`. It has all that a `SurveyFit` has."""

    _KIND, _TITLE, _MODEL = "occupancy", "Occupancy", _OneSeason
    _model: _Patches

    @property
    def sites(self) -> pd.DataFrame:
        """By site and season: whether it was detected, and the chance that it was `occupied`."""
        model = self._model
        occupied = expit(model.log_odds(self._maximum.theta, given_data=True)).ravel()
        detected = model._by_cell(model.y).ravel() > 0
        return model.sites.assign(detected=detected, occupied=occupied, converged=self.converged)

    @property
    def seasons(self) -> pd.DataFrame:
        """By season, the share of sites occupied: `naive`, with a detection; `smoothed`, given all
        the visits; and `projected`, from the rates alone. The last two have _se, _lower and _upper.

        The interval of `smoothed` is for its expected value, from the parameters' uncertainty.
        """
        model = self._model
        keys = model.sites["season"] if "season" in model.sites else pd.Series(1, model.sites.index)
        season, labels = pd.factorize(keys)
        seen, visited = (
            np.bincount(season, model._by_cell(v).ravel() > 0) for v in (model.y, 1 + model.y)
        )
        columns = {"season": np.asarray(labels), "naive": seen / np.where(visited, visited, np.nan)}
        for name, given in (("smoothed", True), ("projected", False)):

            def share(theta: np.ndarray, given: bool = given) -> np.ndarray:
                odds = model.log_odds(theta, given_data=given).ravel()
                yes, no = (np.bincount(season, expit(sign * odds)) + 1e-12 for sign in (1, -1))
                return np.log(yes / no)

            odds, jacobian = self._delta(share)
            found = on_natural_scale("logit", odds, self._se(jacobian))
            columns |= {name if k == "estimate" else f"{name}_{k}": v for k, v in found.items()}
        return pd.DataFrame(columns).assign(converged=self.converged)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {"sites": self.sites, "seasons": self.seasons}


class DynamicOccupancy(Occupancy):
    """A fit from `dynamic_occupancy`. It has all that an `Occupancy` has."""

    _KIND, _TITLE, _MODEL = "dynamic_occupancy", "Dynamic occupancy", _ManySeasons  # type: ignore[assignment]


def occupancy(
    table: Any, occupancy: str = "1", detection: str = "1", *, device: str | None = None
) -> Occupancy:
    """Fit the chance that a site is occupied, allowing for visits that miss the species.

    Args:
        table: A data frame or a file, with a row for each visit: site, y, and covariates. An empty
            y is a missed visit. With a `season`, each season of a site is a separate unit.
        occupancy: A formula of site covariates, such as "scale(depth) + C(region)".
        detection: A formula of site or visit covariates.
        device: "cpu" or "gpu". By default, JAX's own choice.
    """
    formulas = checked(occupancy, "occupancy"), checked(detection, "detection")
    return Occupancy._fit(_OneSeason(table, *formulas), device)


def dynamic_occupancy(
    table: Any,
    initial: str = "1",
    colonization: str = "1",
    extinction: str = "1",
    detection: str = "1",
    *,
    device: str | None = None,
) -> DynamicOccupancy:
    """Fit occupancy over seasons, with sites colonised and lost between them.

    Args:
        table: As for `occupancy`, with `season` as whole numbers.
        initial: A formula for occupancy in the first season.
        colonization, extinction: Formulas of the covariates of the season that is being left.
        detection, device: As for `occupancy`.
    """
    formulas = {"initial": initial, "colonization": colonization, "extinction": extinction}
    formulas = {n: checked(text, n) for n, text in (formulas | {"detection": detection}).items()}
    return DynamicOccupancy._fit(_ManySeasons(table, **formulas), device)
