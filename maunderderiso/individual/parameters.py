"""The individual-based model's parameters."""

from dataclasses import dataclass, fields

import numpy as np

from maunderderiso.errors import StudyError
from maunderderiso.tables import limits, series, settings

Staged = tuple[float, float, float, float]
_SHARES = ["female_share", "spawning_loss", "turbidity_penalty", "starvation", "most_survival"]
_SHARES += ["egestion", "excretion", "digestion", "cold_effect", "hot_effect", "least_share"]
_SHARES += ["turbidity_shelter"]
_SIGNED = ["consumption_exponent", "respiration_exponent", "hatching", "yolk_days", "larval_length"]
_SIGNED += ["mortality_at_length", "entrainment_flow", "first_log_weight", "cold"]
_ABOVE_ZERO = ["length_weight", "larval_length_weight", "fish_energy", "cold_effect", "hot_effect"]
_ABOVE_ZERO += ["least_share"]


@dataclass(frozen=True)
class Parameters:
    """The values that Smith (2022) runs his model with. Change one as Parameters(name=value).

    Lengths are in mm, weights in g, temperatures in °C, Secchi depths in cm, flows in ft³/s, and
    rates are daily. Four values are for larvae, post-larvae, juveniles and adults.

    Attributes:
        mortality_multiplier: Of natural mortality. The paper calibrates it.
        turbidity_penalty: α, the share of feeding left in clear water. The paper calibrates it.
        super_adults: How many adults each year starts with.
        first_log_weight: The mean and sd of the first adults' log weights.
        length_weight, larval_length_weight: a and b of W = a·L^b (equations 1 and 9).
        stage_lengths: Where larvae become post-larvae, and those juveniles.
        female_share: Equation 3.
        maturity: The length at which half are mature, and the logistic slope (equation 2).
        shortest_spawner: Only longer fish spawn.
        warmest_spawning: April's batch needs water cooler than this.
        fecundity: a and b of eggs = a·L^b (equation 4).
        spawning_loss: The share of its weight that a mature fish loses in a month (equation 17).
        hatching: The logit of hatching, as a quadratic in temperature (equation 6).
        yolk_days, yolk_mortality: Days as a line in temperature, and their rate (equation 7).
        larval_length: At first feeding, as a line in temperature (equation 8).
        least_share: The floor under a stratum's share of the fish (equation 11).
        consumption, consumption_exponent: Maximum consumption at weight (equation 21).
        cold, cool, warm, hot: CQ, T_O, T_M and T_L of equations 22 and 23.
        cold_effect, hot_effect: CK1 and CK4, the shares of feeding at `cold` and `hot`.
        secchi_response: The midpoint and slope of equation 24.
        respiration, respiration_exponent, respiration_warming: Equation 13.
        egestion, excretion, digestion: The shares of equations 14 to 16.
        fish_energy: In J/g.
        starvation: A fish dies at this share of the weight expected at its length.
        mortality_at_length: a, b and c of M = a + b·L^c (equation 27).
        most_survival: The cap on a month's survival.
        most_entrainment: The highest rate of entrainment.
        entrainment_flow: The flows at which small and large fish reach that rate.
        entrainment_length: Fish are large from this length.
        turbidity_shelter: How far turbid water lowers natural mortality, from 0 to the author's 1.
            At 0, mortality is everywhere that of clear water (Figure C2).
    """

    mortality_multiplier: float = 1.2753
    turbidity_penalty: float = 0.63
    super_adults: int = 200
    first_log_weight: tuple[float, float] = (0.3, 0.2)
    length_weight: tuple[float, float] = (1.83e-6, 3.38)
    larval_length_weight: tuple[float, float] = (5e-6, 3.0)
    stage_lengths: tuple[float, float] = (15.0, 25.0)
    female_share: float = 0.48
    maturity: tuple[float, float] = (60.0, 0.25)
    shortest_spawner: float = 45.0
    warmest_spawning: float = 17.9
    fecundity: tuple[float, float] = (0.0183, 2.7123)
    spawning_loss: float = 0.15
    hatching: tuple[float, float, float] = (-2.35, 0.45, -0.016)
    yolk_days: tuple[float, float] = (-10.1, 1.5)
    yolk_mortality: float = 0.035
    larval_length: tuple[float, float] = (5.92, -0.05)
    least_share: float = 0.001
    consumption: Staged = (0.18, 0.18, 0.1, 0.1)
    consumption_exponent: Staged = (-0.275, -0.275, -0.54, -0.54)
    cold: Staged = (7.0, 10.0, 10.0, 10.0)
    cool: Staged = (17.0, 20.0, 20.0, 20.0)
    warm: Staged = (20.0, 23.0, 23.0, 23.0)
    hot: Staged = (28.0, 27.0, 27.0, 27.0)
    cold_effect: Staged = (0.4, 0.4, 0.4, 0.4)
    hot_effect: Staged = (0.01, 0.01, 0.001, 0.001)
    secchi_response: tuple[float, float] = (56.2, 0.1)
    respiration: float = 0.0027
    respiration_exponent: float = -0.216
    respiration_warming: float = 0.036
    egestion: float = 0.16
    excretion: float = 0.1
    digestion: float = 0.175
    fish_energy: float = 4814.0
    starvation: float = 0.85
    mortality_at_length: tuple[float, float, float] = (-0.034, 0.165, -0.322)
    most_survival: float = 0.999
    most_entrainment: float = 0.15
    entrainment_flow: tuple[float, float] = (-2500.0, -5000.0)
    entrainment_length: float = 45.0
    turbidity_shelter: float = 1.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = _checked(field.name, getattr(self, field.name), field.default)
            object.__setattr__(self, field.name, value)
        adults = settings.whole_number(self.super_adults, "super_adults", 2)
        limits.require_at_most(adults, limits.SUPER_ADULTS, "adults", "super_adults", "Use fewer.")
        object.__setattr__(self, "super_adults", adults)
        if not (np.less(self.cold, self.cool) & np.less(self.warm, self.hot)).all():
            raise StudyError(
                "Parameters: cold must be under cool, and warm under hot, at each stage."
            )
        if max(self.entrainment_flow) >= 0 or max(*self.cold_effect, *self.hot_effect) >= 0.98:
            raise StudyError(
                "Parameters: entrainment_flow must be negative, and cold_effect and hot_effect "
                "under 0.98."
            )


def _checked(name: str, given: object, default: object) -> float | tuple[float, ...]:
    if not isinstance(default, tuple):
        values = [settings.number(given, name)]
    elif len(values := series.in_order(given, name)) != len(default):
        raise StudyError(f"{name}: give {len(default)} numbers, as {list(default)}.")
    if name in _SHARES and max(values) > 1:
        raise StudyError(f"{name}: give a share from 0 to 1, not {given!r}.")
    if name not in _SIGNED and (min(values) < 0 or (name in _ABOVE_ZERO and min(values) == 0)):
        raise StudyError(f"{name}: give a value above zero, not {given!r}.")
    return tuple(values) if isinstance(default, tuple) else values[0]


def as_arrays(parameters: Parameters) -> dict[str, np.ndarray]:
    return {name: np.array(value, float) for name, value in vars(parameters).items()}
