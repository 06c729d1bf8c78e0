"""A generated environment, for trying the model without the real inputs."""

import numpy as np
import pandas as pd
from scipy.special import softmax

from maunderderiso.compute.streams import generator
from maunderderiso.individual.environment import Environment, printed_diet
from maunderderiso.individual.population import MONTHS
from maunderderiso.tables import limits, settings

_STRATA, _EXPOSED, _FIRST_YEAR = 12, 3, 2001
# In mg C/m³. It keeps the population about level.
_DENSITY = 0.72


def example_environment(years: int = 20, *, seed: int = 0) -> Environment:
    """Generated conditions for twelve strata in a line. They describe no real estuary.

    Wet years are cooler and cloudier, with more prey and less reverse flow.
    """
    years = settings.whole_number(years, "years", 1)
    limits.require_at_most(years, limits.COHORTS, "years", "years", "Use fewer.")
    random, shape = generator(seed, 30), (years, 12, _STRATA)
    cohort, step, place = np.indices(shape)
    month, wet = np.array(MONTHS)[step], random.normal(size=(years, 1, 1))
    summer = -np.cos(2 * np.pi * (month - 1.2) / 12)

    def weather(sd: float) -> np.ndarray:
        return random.normal(0, sd, (years, 12, 1)) + random.normal(0, sd / 3, shape)

    nearness = -(((place - 5.5 - wet) / 2.5) ** 2) / 2 - 1.5 * (place == _EXPOSED - 1)
    columns = {
        "year": _FIRST_YEAR + cohort + (month == 1),
        "month": month,
        "stratum": place + 1,
        "flow": -3500 + 1800 * wet + random.normal(0, 1200, (years, 12, 1)) + 0 * place,
        "temperature": 16 + (6 - 0.1 * place) * summer - 0.3 * wet + weather(0.6),
        "temperature_sd": np.full(shape, 0.9),
        "secchi": (75 - 4 * place) * np.exp(-0.15 * wet + weather(0.2)),
        "share": softmax(nearness + weather(1.0), axis=2),
        "exposure": 1.0 * ((place == _EXPOSED - 1) & ((month <= 6) | (month == 12))),
    }
    plenty = 0.15 * wet + weather(0.25) + 0.6 * summer - 0.05 * (place - 5)
    for prey in printed_diet()["prey"]:
        columns[f"density_{prey}"] = _DENSITY * np.exp(plenty + weather(0.3))
        columns[f"absent_{prey}"] = np.full(shape, 0.15)
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}).round(4)
    moves = [(a + 1, b + 1) for a in range(_STRATA) for b in range(_STRATA) if abs(a - b) <= 3]
    return Environment(
        table, moves=pd.DataFrame(moves, columns=["from", "to"]), name="Generated example"
    )
