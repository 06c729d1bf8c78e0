"""A recorded network against the equations that it records, and their automatic derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from maunderderiso.laplace.network import Recorder

YEARS, ROWS = 3, 7

pytestmark = pytest.mark.usefixtures("float64")


def wave(size, x):
    return size * jnp.sin(x)


def growth(rate, x):
    return jnp.exp(rate * x)


def equations(apply, weight, x, y):
    """The two laws alternate, so the network has to reorder their uses."""
    first = apply(wave, 0, 2.0 * x - y * weight + 0.3)
    second = apply(growth, 0, 1.0 - first + x + x)
    third = apply(wave, 1, weight * (second - y))
    return [third + first, -(second * weight) + 1.5]


@jax.jit
def both_ways(arguments, weight, sizes, rates, direct):
    inputs, recorder = {wave: sizes, growth: rates}, Recorder(2, YEARS)
    outputs = equations(
        lambda law, _, to: recorder.apply(law, inputs[law], to), weight, *recorder.arguments
    )
    network = recorder.network(outputs)
    sums = network.sums(arguments)
    slope = jax.jvp(network.values, (sums,), (jnp.ones_like(sums),))[1]
    into, out = direct.at[2:].set(0), direct.at[:-2].set(0)

    def plainly(arguments):
        return jnp.stack(
            equations(lambda law, use, to: law(inputs[law][use], to), weight, *arguments)
        )

    value, change = jax.jvp(plainly, (arguments,), (direct[:2],))
    (pull,) = jax.vjp(plainly, arguments)[1](direct[-2:])
    return [
        (sums[-2:], value),
        (network.forward(slope, into)[-2:], change),
        (network.pushed(slope, into)[1][-2:], change),
        (network.backward(slope, out)[:2], pull),
        (network.pulled(slope, out)[1][:2], pull),
        # From any rows to any others, going back is the transpose of going forward.
        (
            jnp.vdot(network.pulled(slope, direct)[0], sums),
            jnp.vdot(direct, network.forward(slope, sums)),
        ),
        (
            jnp.vdot(network.pushed(slope, direct)[0], sums),
            jnp.vdot(direct, network.backward(slope, sums)),
        ),
    ]


@given(st.integers(0, 1000))
def test_values_and_derivatives_in_both_directions(seed):
    rng = np.random.default_rng(seed)
    shapes = [(2, YEARS), YEARS, (2, YEARS), (1, YEARS), (ROWS, YEARS)]
    for ours, expected in both_ways(*(rng.normal(0, 0.6, shape) for shape in shapes)):
        np.testing.assert_allclose(ours, expected, rtol=1e-10, atol=1e-12)
