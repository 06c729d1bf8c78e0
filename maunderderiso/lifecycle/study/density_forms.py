"""The density forms. Each is a member of Deriso and Schnute's family, and is known by its γ."""

import math
from typing import NamedTuple

from maunderderiso.errors import fold, match_name

ESTIMATED = math.nan


class DensityForm(NamedTuple):
    """`gamma` is None where there is no crowding, 0 for the Ricker limit, or `ESTIMATED`."""

    name: str
    gamma: float | None

    @property
    def crowded(self) -> bool:
        return self.gamma is not None

    @property
    def estimates_gamma(self) -> bool:
        return self.gamma is not None and math.isnan(self.gamma)

    @property
    def minus_gamma(self) -> float:
        """As the equations take it: −1 stands for one that is estimated."""
        if (self.gamma or 0.0) > 0:
            raise ValueError(f"the γ of {self.name} is positive, which is outside the family")
        return -1.0 if self.estimates_gamma else abs(self.gamma or 0.0)


NONE = "none"
# The screen tries them all, in this order.
DENSITY_FORMS = {
    form.name: form
    for form in (
        DensityForm(NONE, None),
        DensityForm("beverton-holt", -1.0),
        DensityForm("ricker", 0.0),
        DensityForm("deriso-schnute", ESTIMATED),
    )
}
MOST_FLEXIBLE = next(name for name, form in DENSITY_FORMS.items() if form.estimates_gamma)


def density_form(name: object, place: str) -> str:
    spelling = fold(name).replace("_", "-").replace("–", "-")
    return match_name(spelling, DENSITY_FORMS, "density form", place)
