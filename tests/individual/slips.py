"""The five apparent slips in the authors' code, put in so that all else can be checked."""

from dataclasses import dataclass
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pandas as pd

from maunderderiso import individual
from maunderderiso.individual import processes, simulation
from maunderderiso.individual.population import Population

STORED = {"lambda_June_median": "june", "lambda_Jan_median": "january", "meanL_median": "length"}


def _misread(environment):
    """Eurytemora is filled with the other prey, January's distribution is a year early, and cohort
    2004 has 2005's. The South Delta's share comes from entrainment, which none of that touches.
    """
    table = environment.conditions
    other = table[["density_other", "absent_other"]].to_numpy()
    table[["density_eurytem", "absent_eurytem"]] = other
    right = table["share"].to_numpy().reshape(len(environment.years), 12, -1)
    wrong, at = right.copy(), environment.years.index(2004)
    wrong[1:, -1] = right[:-1, -1]
    wrong[at] = wrong[at + 1]
    held = (table["exposure"] > 0).to_numpy().reshape(right.shape)
    lost = np.sum(right * held, axis=2, keepdims=True)
    wrong = wrong * ~held / np.sum(wrong * ~held, axis=2, keepdims=True) * (1 - lost)
    table["share"] = np.where(held, right, wrong).ravel()
    return individual.Environment(table, environment.diet, environment.moves)


def _diet_by_mass(density, affinity, energy):
    """Energy densities that are recycled along the fish weight the diet by the mass eaten."""
    food = density * affinity
    total = food.sum(axis=-1)
    mean = (food * energy).sum(axis=-1) / (total + (total == 0))
    return total / (1 + total), mean + energy.max() * (total == 0)


@dataclass(frozen=True)
class _Slipped(Population):
    def _month(self, p, world, state, row):
        """The first fish's stratum decides a prey's absence in every stratum."""
        number, key, now = row
        first = jnp.where(state.held > 0, state.young.stratum[0], state.adults.stratum[0])
        now = now._replace(absent=jnp.broadcast_to(now.absent[first], now.absent.shape))
        with mock.patch.object(processes, "diet", _diet_by_mass):
            return super()._month(p, world, state, (number, key, now))


def with_five_slips(environment, runs):
    with mock.patch.object(simulation, "Population", _Slipped):
        return individual.simulate(_misread(environment), runs, progress=False)


def beside_the_authors(result, folder):
    """For June growth, January growth and length: ours over theirs, and the logs' correlation."""
    ours = result.growth.groupby("year")[["june", "january"]].median()
    ours["length"] = result.lengths.query("month == 1").groupby("year")["length"].median()
    theirs = pd.read_csv(folder / "original_ibmr_output_summary.csv", index_col="cohort")
    theirs = theirs.rename(columns=STORED)[ours.columns]
    columns = {
        "ratio": np.exp(np.log(ours / theirs).mean()),
        "correlation": np.log(ours).corrwith(np.log(theirs)),
        "largest_gap": (ours - theirs).abs().max(),
    }
    return pd.DataFrame(columns)
