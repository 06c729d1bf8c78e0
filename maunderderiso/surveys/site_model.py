"""What the models of repeated visits to sites share, random effects of station included."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from maunderderiso.compute.arrays import Array
from maunderderiso.compute.runtime import Device
from maunderderiso.errors import StudyError
from maunderderiso.general.solving import Maximum, Setup
from maunderderiso.laplace.banded import Shape
from maunderderiso.laplace.integral import Integral
from maunderderiso.surveys import likelihood
from maunderderiso.surveys.formulas.design import Formula
from maunderderiso.surveys.likelihood import AROUND, CROSSED, WITHIN, Halves, Likelihood, Seen
from maunderderiso.surveys.linear_predictor import Process
from maunderderiso.surveys.model import Extra, Model, Solved
from maunderderiso.surveys.visits import Visits
from maunderderiso.tables import limits

_FEWEST_NODES, _MOST_NODES = 33, 1025
# In log-likelihood, against a grid that is twice as fine: when to refine, and when to object.
_SETTLED, _TOO_COARSE = 1e-6, 0.01


def _owners(inner: np.ndarray, outer: np.ndarray, count: int) -> np.ndarray | None:
    """Each inner group's outer one, if it has only one."""
    owner = np.zeros(count, int)
    owner[inner] = outer
    return owner if (owner[inner] == outer).all() else None


class SiteModel(Model):
    """`sites` has a row for each unit, and `shape` lays them out by season and independent site."""

    sites: pd.DataFrame
    shape: tuple[int, int]
    likelihood: Likelihood
    station: np.ndarray | None = None

    def read(self, table: object, formulas: Sequence[Formula]) -> None:
        """With each season of a site as a unit of its own."""
        self.visits = Visits.read(table, formulas)
        keys = [key for key in ("season", "site") if key in self.visits.frame]
        (self.sites, self.group), self.fold = self.visits.units(keys), self.visits.codes("site")
        self.shape = (1, len(self.sites))

    def by_site(self, formula: Formula, link: str) -> Process:
        return Process(formula, link, *self.visits.gather(formula, self.sites))

    @property
    def seasons(self) -> pd.Series:
        return self.sites["season"] if "season" in self.sites else pd.Series(1, self.sites.index)

    def set_up(
        self,
        halves: Callable[[Array, Seen], Halves],
        processes: Sequence[Process],
        extras: Mapping[str, Extra],
    ) -> None:
        column = next((p.formula.group for p in processes if p.formula.group), "")
        self.lay_out(processes, {**extras, **({"sigma_detection": Extra(0.6)} if column else {})})
        self.likelihood = Likelihood(halves, self._read_stations(column) if column else "")

    def _read_stations(self, column: str) -> str:
        """Returns how they are nested."""
        self.station = station = pd.factorize(self.visits.made_frame[column])[0]
        for row in np.flatnonzero(station < 0)[:1]:
            where = self.visits.where(self.visits.made)(row, column)
            raise StudyError(f"{where}: it is empty, and (1 | {column}) needs it. Fill it in.")
        if (count := int(station.max()) + 1) < 3:
            raise StudyError(
                f"detection: a variance cannot be estimated from {count} of '{column}'. Write "
                f"C({column}) in place of (1 | {column})."
            )
        # The grid must resolve the error of the station that has the most to say.
        spread = (1 + 0.2 * np.bincount(station, np.maximum(self.y, 1)).max()) ** -0.5
        first = 2 ** int(np.ceil(np.log2(13 / spread))) + 1
        nodes = self.arguments.get("nodes") or first
        self.arguments["nodes"] = int(np.clip(nodes, _FEWEST_NODES, _MOST_NODES))
        sites = self.shape[1]
        for nesting, owner in (
            (AROUND, _owners(self.group % sites, station, sites)),
            (WITHIN, _owners(station, self.group, count)),
        ):
            if owner is not None:
                self.owner = owner
                return nesting
        what, remedy = f"values of '{column}' that cross sites", f"Nest '{column}' in the sites."
        limits.require_at_most(count, limits.CROSSED_STATIONS, what, "detection", remedy)
        self.owner = np.zeros(count, int)
        self.visits.notes.append(
            f"'{column}' crosses the sites, so its effects are integrated by the Laplace "
            "approximation. Expect its σ to be too low if each has few visits."
        )
        return CROSSED

    def integral(self) -> Integral:
        if self.likelihood.nesting == CROSSED:
            return Integral(self.likelihood, Shape(1, 1, len(self.owner)))
        return Integral(self.likelihood)

    def ways(self, y: np.ndarray, used: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def highest(self, y: np.ndarray) -> np.ndarray:
        """Of each unit's visits."""
        found = np.zeros(len(self.sites))
        np.maximum.at(found, self.group, y)
        return found

    def data(self, y: np.ndarray, used: np.ndarray, nodes: int = 0) -> Seen:
        stations = None
        if self.station is not None:
            grid = likelihood.grid(nodes or self.arguments["nodes"])
            zeros = np.zeros(self.station.max() + 1)
            stations = likelihood.Stations(self.station, self.owner, zeros, *grid)
        visited = np.bincount(self.group, used, len(self.sites)).reshape(self.shape) > 0
        return Seen(
            self.linear, y, 1.0 * used, self.group, self.ways(y, used), 1.0 * visited, stations
        )

    def states(self, theta: np.ndarray, random: np.ndarray, *, given_data: bool) -> np.ndarray:
        """(unit, state) chances."""
        data = self.data(self.y, np.full(len(self.y), given_data))
        return self.likelihood.states(
            theta, random, data if given_data else data._replace(stations=None)
        )

    def over_stations(self, theta: np.ndarray, at: Callable[[float], np.ndarray]) -> np.ndarray:
        """The mean of something that depends on a station's error."""
        if self.station is None:
            return at(0.0)
        nodes = zip(*likelihood.grid(_FEWEST_NODES), strict=True)
        return np.sum([np.exp(weight) * at(theta[-1] * node) for node, weight in nodes], axis=0)

    def shifts(self, theta: np.ndarray, random: np.random.Generator) -> np.ndarray | float:
        """New errors for the stations, by visit."""
        if self.station is None:
            return 0.0
        return np.asarray(theta[-1] * random.normal(size=self.station.max() + 1)[self.station])

    def _grid_error(self, task: Setup, maximum: Maximum) -> float:
        if self.likelihood.nesting not in (AROUND, WITHIN) or np.isnan(maximum.loglik):
            return 0.0
        finer = self.data(task.data.y, task.data.used > 0, 2 * self.arguments["nodes"] - 1)
        return abs(float(self.likelihood(maximum.theta, maximum.random, finer)) + maximum.loglik)

    def objection(self, task: Setup, maximum: Maximum) -> str:
        if self._grid_error(task, maximum) > _TOO_COARSE:
            return "the stations' errors are too sharply determined to sum out. Use C() for them"
        return super().objection(task, maximum)

    def enlarge(self, task: Setup, maximum: Maximum) -> bool:
        """Make the sums longer or finer if this fit needs that, and say whether it did."""
        nodes = self.arguments.get("nodes", _MOST_NODES)
        if needed := nodes < _MOST_NODES and self._grid_error(task, maximum) > _SETTLED:
            self.arguments["nodes"] = 2 * nodes - 1
        return needed

    def fit(self, device: Device) -> Solved:
        while True:
            solved = self.solve(task := self.task(), device)
            if not self.enlarge(task, solved.maximum):
                return solved
