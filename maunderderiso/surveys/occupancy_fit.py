"""Fitting occupancy in one season or many, and its estimates."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, listing
from maunderderiso.surveys.fit import SurveyFit, fit_model, on_natural_scale
from maunderderiso.surveys.formulas.syntax import checked
from maunderderiso.surveys.multistate_model import ManyStates, process_names
from maunderderiso.surveys.occupancy_model import ManySeasons, OccupancyModel, OneSeason
from maunderderiso.surveys.visits import Visits
from maunderderiso.tables import columns, limits, settings


class Occupancy(SurveyFit):
    """A fit from `occupancy`. It has all that a `SurveyFit` has."""

    _KIND, _TITLE, _MODEL = "occupancy", "Occupancy", OneSeason
    _model: OccupancyModel

    @property
    def sites(self) -> pd.DataFrame:
        """By site and season: whether it was detected, and the chance that it was `occupied`."""
        model = self._model
        occupied = self._chances(self._maximum.theta)[:, 1:].sum(axis=1)
        detected = model.highest(model.y) > 0
        return model.sites.assign(detected=detected, occupied=occupied, converged=self.converged)

    def _chances(self, theta: np.ndarray, *, given_data: bool = True) -> np.ndarray:
        random = self._maximum.random if given_data else np.zeros(0)
        return self._model.states(theta, random, given_data=given_data)

    @property
    def seasons(self) -> pd.DataFrame:
        """By season, the share of sites occupied: `naive`, with a detection; `smoothed`, given all
        the visits; and `projected`, from the rates alone. The last two have _se, _lower and _upper.

        The interval of `smoothed` is for its expected value, from the parameters' uncertainty.
        """
        return self._shares(np.arange(self._model.top + 1) > 0)

    def _shares(self, among: np.ndarray) -> pd.DataFrame:
        """By season, the share of sites that are in these states."""
        model = self._model
        season, labels = pd.factorize(model.seasons)
        seen = np.bincount(season, among[model.highest(model.y).astype(int)])
        visited = np.bincount(season, model.highest(1 + model.y) > 0)
        found = {"season": np.asarray(labels), "naive": seen / np.where(visited, visited, np.nan)}
        for name, given in (("smoothed", True), ("projected", False)):

            def share(theta: np.ndarray, given: bool = given) -> np.ndarray:
                chances = self._chances(theta, given_data=given)
                yes, no = (np.bincount(season, chances @ own) + 1e-12 for own in (among, ~among))
                return np.log(yes / no)

            odds, jacobian = self._delta(share)
            own = on_natural_scale("logit", odds, self._se(jacobian))
            found |= {name if k == "estimate" else f"{name}_{k}": v for k, v in own.items()}
        return pd.DataFrame(found).assign(converged=self.converged)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {"sites": self.sites, "seasons": self.seasons}


class DynamicOccupancy(Occupancy):
    """A fit from `dynamic_occupancy`. It has all that an `Occupancy` has."""

    _KIND, _TITLE, _MODEL = "dynamic_occupancy", "Dynamic occupancy", ManySeasons  # type: ignore[assignment]


class MultistateOccupancy(Occupancy):
    """A fit from `multistate_occupancy`. As an `Occupancy`, it takes any state above 0 as occupied.

    The process state_2 is the chance that a site is in state 2 or above, given that it is in 1 or
    above. The process detection_2_in_3 is the chance that a visit to a site in state 3 sees 2 or
    above, given that it sees 1 or above.
    """

    _KIND, _TITLE, _MODEL = "multistate_occupancy", "Multistate occupancy", ManyStates  # type: ignore[assignment]
    _REMEDY = "Use fewer terms, merge states, or make more visits to each site."

    @property
    def sites(self) -> pd.DataFrame:
        """As an `Occupancy`'s, with the `highest` state seen and the chance of each: state_0, …."""
        chances = pd.DataFrame(self._chances(self._maximum.theta)).add_prefix("state_")
        return super().sites.assign(
            highest=self._model.highest(self._model.y).astype(int), **chances
        )

    @property
    def states(self) -> pd.DataFrame:
        """By state and season, the share of sites in it, with the columns of `seasons`."""
        levels = np.arange(self._model.top + 1)
        tables = {level: self._shares(levels == level) for level in levels.tolist()}
        return pd.concat(tables, names=["state"]).reset_index("state").reset_index(drop=True)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {"states": self.states}


def occupancy(
    table: object, occupancy: str = "1", detection: str = "1", *, device: str | None = None
) -> Occupancy:
    """Fit the chance that a site is occupied, allowing for visits that miss the species.

    Args:
        table: A data frame or a file, with a row for each visit: site, y, and covariates. An empty
            y is a missed visit. With a `season`, each season of a site is a separate unit.
        occupancy: A formula of site covariates, such as "scale(depth) + C(region)".
        detection: A formula of site or visit covariates. Add "(1 | station)" for a random effect
            of any column's labels on the logit of detection, whose sd is sigma_detection.
        device: "cpu" or "gpu". By default, JAX's own choice.
    """
    formulas = checked(occupancy, "occupancy"), checked(detection, "detection")
    return fit_model(Occupancy, OneSeason(table, *formulas), device)


def dynamic_occupancy(
    table: object,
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
    return fit_model(DynamicOccupancy, ManySeasons(table, **formulas), device)


def _top_state(table: object) -> int:
    visits = Visits.read(table, [])
    y, bins = (
        visits.frame["y"].to_numpy(),
        "Put counts in a few ordered classes, such as 0, 1 and 2.",
    )
    columns.refuse(
        visits.table, "y", y > limits.STATES, f"a state is at most {limits.STATES}. {bins}"
    )
    top = int(np.nanmax(y))
    if unseen := sorted(set(range(1, top)) - set(y)):
        raise StudyError(
            f"{visits.table.place}: no visit saw state {listing(unseen)}. Number the states 0, 1, "
            "2 and so on, with no gaps."
        )
    return top


def _by_process(given: object, names: list[str], place: str) -> dict[str, str]:
    if isinstance(given, Mapping):
        stated = dict.fromkeys(names, "1") | settings.keyed(given, names, place, "process")
        given = list(stated.values())
    texts = settings.names(
        [given] * len(names) if isinstance(given, str) else given, place, ordered=True
    )
    if len(texts) != len(names):
        raise StudyError(f"{place}: give one formula, or one for each of {listing(names, 15)}.")
    return {name: checked(text, name) for name, text in zip(names, texts, strict=True)}


def multistate_occupancy(
    table: object,
    occupancy: str | Sequence[str] | Mapping[str, str] = "1",
    detection: str | Sequence[str] | Mapping[str, str] = "1",
    *,
    device: str | None = None,
) -> MultistateOccupancy:
    """Fit the chance that a site is in each ordered state, such as empty, few fish or many.

    A visit may see a lower state than the true one, and never a higher.

    Args:
        table: As for `occupancy`, with y as the state that was seen: 0, 1, 2 and so on.
        occupancy: Formulas of site covariates for state_1, state_2 and so on. Give one for them
            all, a list in that order, or a dict by name. Each gets its own coefficients.
        detection: The same for detection_1_in_1, detection_1_in_2, detection_2_in_2 and so on.
        device: "cpu" or "gpu". By default, JAX's own choice.
    """
    true, seen = process_names(_top_state(table))
    formulas = _by_process(occupancy, true, "occupancy") | _by_process(detection, seen, "detection")
    return fit_model(MultistateOccupancy, ManyStates(table, **formulas), device)
