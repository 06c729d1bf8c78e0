"""A fit from `marginalize` in a report's words."""

from maunderderiso.general.fitted import Fitted
from maunderderiso.reporting.display import ranged

_MOST_LISTED = 12


def findings(fit: Fitted) -> list[str]:
    table = fit.parameters[["estimate", "lower", "upper"]]
    listed = [f"{name} is {ranged(*row)}." for name, row in table.head(_MOST_LISTED).iterrows()]
    return [*listed, "Brackets hold 95% intervals. The table of estimates has every parameter."]


def limits(fit: Fitted) -> list[str]:
    return [
        "The Laplace approximation can be poor if each random effect has few data. Check it by "
        "fitting data that were simulated from known values."
    ]


def methods(fit: Fitted) -> list[str]:
    return [
        "The random effects of a joint density of our own were integrated out by the Laplace "
        f"approximation, and {fit.k} parameters were estimated by maximum marginal likelihood. "
        "Intervals are 95% Wald intervals."
    ]
