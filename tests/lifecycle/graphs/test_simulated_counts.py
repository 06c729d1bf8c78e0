"""Every refit of a simulated study must see that study's own counts by age."""

import numpy as np

from maunderderiso.compute.streams import generator
from maunderderiso.lifecycle.analysis.scenarios.simulate import replicates_of
from maunderderiso.lifecycle.fitted.fit import estimates_of
from maunderderiso.lifecycle.fitted.simulation import with_new_data
from maunderderiso.lifecycle.fitted.solved import Equations


def test_refits_have_new_counts_with_the_real_sample_sizes(ricker):
    truth = estimates_of(ricker)
    real = truth.problem.extras.counts.copy()
    randoms = [generator(3, 0, number) for number in range(2)]
    batch, _ = with_new_data(truth.batch, truth, truth.optimum.theta, randoms)
    for counts, made in zip(batch.problem.extras.counts, replicates_of(ricker, 2, 3), strict=True):
        assert np.mean(counts[real > 0] != real[real > 0]) > 0.8
        np.testing.assert_allclose(counts.sum(axis=0), real.sum(axis=0))
        np.testing.assert_allclose(counts, Equations(made.study, truth.spec).problem.extras.counts)
    np.testing.assert_array_equal(truth.problem.extras.counts, real)
