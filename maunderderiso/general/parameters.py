"""Values and priors that users state for named parameters."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from maunderderiso.errors import StudyError
from maunderderiso.laplace.integral import Prior
from maunderderiso.tables import settings


def stated_values(
    values: object, names: Sequence[str], sigmas: Collection[str], place: str
) -> dict[str, float]:
    stated = settings.keyed(values, names, place, "parameter")
    found = {name: settings.number(value, f"{place}, {name}") for name, value in stated.items()}
    for name, value in found.items():
        if name in sigmas and value < 0:
            raise StudyError(f"{place}, {name}: a standard deviation cannot be negative.")
    return found


def chosen_priors(
    asked: object, published: Mapping[str, Sequence[float]], names: Sequence[str]
) -> dict[str, tuple[float, float]]:
    """The published priors if `asked` is true, with a mapping's own in their place.

    Each is a normal's mean and sd or, for a σ, a gamma's shape and rate.
    """
    found = {name: (prior[0], prior[1]) for name, prior in published.items()}
    if isinstance(asked, bool | np.bool_ | None):
        return found if asked else {}
    for name, prior in settings.keyed(asked, names, "priors", "parameter").items():
        found[name] = settings.normal_prior(prior, f"priors, {name}")
    return found


def penalties(
    priors: Mapping[str, Sequence[float]],
    names: Sequence[str],
    free: np.ndarray,
    folded: np.ndarray,
) -> Prior:
    prior = Prior.none(len(names))
    for at, name in enumerate(names):
        if name in priors and free[at]:
            first, second = priors[name]
            if not folded[at]:
                prior.mean[at], prior.precision[at] = first, second**-2
            elif first > 0:
                prior.shape[at], prior.rate[at] = first, second
            else:
                raise StudyError(f"priors, {name}: give a gamma's shape and rate, both above zero.")
    return prior


def led_by_priors(prior: Prior, covariance: np.ndarray, names: Sequence[str]) -> list[str]:
    """The parameters whose normal prior the data have narrowed by less than a fifth."""
    return [
        names[at] for at in np.flatnonzero(np.diag(covariance) * prior.precision > 0.8**2).tolist()
    ]
