"""The tables of the bundled study simulated-stocks. Run this module to write them again."""

import numpy as np
import pandas as pd

from maunderderiso.lifecycle.study.bundled import bundled

GROUPS = dict.fromkeys(["Alder", "Birch", "Cedar", "Dogwood"], "north")
GROUPS |= dict.fromkeys(["Elm", "Fir", "Hazel", "Larch"], "south")
YEARS, LATE = np.arange(1990, 2020), {"Cedar": 6, "Larch": 10}
# Means, and standard deviations between stocks. An effect is for one of its covariate's own.
LOG_A, WARMTH, FLOW = (1.4, 0.4), (-0.25, 0.1), (0.2, 0.1)
SIGMA, SYNCHRONY = 0.5, 0.4


def tables():
    random, broods, rivers = np.random.default_rng(0), [], []
    warmth, upwelling, common = random.normal(size=(3, len(YEARS)))
    for name in GROUPS:
        log_a, on_warmth, on_flow = (random.normal(*own) for own in (LOG_A, WARMTH, FLOW))
        size, (flow, own) = random.lognormal(9, 0.6), random.normal(size=(2, len(YEARS)))
        error = SIGMA * (SYNCHRONY**0.5 * common + (1 - SYNCHRONY) ** 0.5 * own) - SIGMA**2 / 2
        growth = log_a + on_warmth * warmth + on_flow * flow + error
        spawners, recruits = list(np.round(size * random.lognormal(0, 0.4, 4))), []
        for at in range(len(YEARS)):  # a brood returns at four, and about two fifths are caught
            recruits.append(round(spawners[at] * np.exp(growth[at] - 0.7 * spawners[at] / size)))
            spawners.append(round(recruits[-1] * random.beta(3, 2)))
        rows = pd.DataFrame({"population": name, "year": YEARS})
        counts = rows.assign(spawners=np.array(spawners[:-4], int), recruits=recruits)
        broods.append(counts[LATE.get(name, 0) :])
        rivers.append(rows.assign(flow=np.round(random.uniform(80, 200) + 20 * flow).astype(int)))
    sea = {"year": YEARS, "temperature": (12 + warmth).round(1), "upwelling": upwelling.round(2)}
    return {
        "broods": pd.concat(broods),
        "rivers": pd.concat(rivers),
        "sea": pd.DataFrame(sea),
        "populations": pd.DataFrame(GROUPS.items(), columns=["population", "group"]),
    }


if __name__ == "__main__":
    for name, table in tables().items():
        table.to_csv(bundled()["simulated-stocks"].with_name(f"{name}.csv"), index=False)
