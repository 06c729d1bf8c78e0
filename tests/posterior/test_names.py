"""A parameter may have the name of one of our axes or tables."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from maunderderiso.posterior.nuts import Chains
from maunderderiso.posterior.result import Drawn, Posterior
from maunderderiso.reporting.names import apart
from maunderderiso.reporting.result import tables_of

NAMES = ["stage", "stage_", "chain", "draw", "log_abundance"]
THETA = np.arange(2 * 30 * 5.0).reshape(2, 30, 5)


class Clashing(Posterior):
    def _reported(self):
        return pd.DataFrame(self._theta, columns=NAMES)

    def _states(self):
        return {"log_abundance": (-self._theta[:, :2], {"stage": ["young", "old"]})}


def test_every_parameter_and_state_is_exported():
    chains = Chains(**dict.fromkeys(Chains._fields, np.zeros((2, 30))) | {"theta": THETA})
    posterior = Clashing(None, Drawn(chains, 0, dict.fromkeys(NAMES, ""), []), np.ones((5, 3)))
    exported = ["stage", "stage_", "chain_", "draw_", "log_abundance"]
    assert list(tables_of(posterior)["draws"]) == ["chain", "draw", *exported]
    with warnings.catch_warnings(action="ignore"):
        pytest.importorskip("arviz")
        found = posterior.to_arviz().posterior
    np.testing.assert_array_equal(np.stack([found[name] for name in exported], axis=-1), THETA)
    np.testing.assert_array_equal(found["log_abundance_"].sel(stage__="old"), -THETA[..., 1])


@given(*[st.sets(st.text("a_", max_size=3))] * 2)
def test_names_stay_distinct_and_change_only_if_taken(names, taken):
    found = apart(sorted(names), taken)
    assert len(set(found.values()) - taken) == len(names)
    assert all(found[name] == name for name in names - taken)
