"""A user's joint density, with its named arrays laid out as the engine's vectors."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from jaxtyping import Bool, Float

from maunderderiso.compute.arrays import Tree, namespace
from maunderderiso.errors import StudyError, match_name
from maunderderiso.general.marginalize.arrays import widened
from maunderderiso.general.marginalize.sparsity import Arrangement
from maunderderiso.laplace import banded
from maunderderiso.laplace.integral import Integral
from maunderderiso.tables import settings

A = TypeVar("A", Array, np.ndarray)


def numbers(value: object, place: str) -> np.ndarray:
    array = widened(value, place).astype(float)
    if not np.isfinite(array).all():
        raise StudyError(f"{place}: every value must be finite.")
    return array


class Named:
    """Named arrays, and the one vector that holds them all."""

    def __init__(self, values: Mapping[str, object], place: str) -> None:
        if not isinstance(values, Mapping | pd.Series):
            raise StudyError(f"{place}: give starting values by name, as {{'beta': [0.0, 0.0]}}.")
        given = settings.mapping(values, place)
        arrays = {name: numbers(v, f"{place}, {name}") for name, v in given.items()}
        self.shapes = {name: array.shape for name, array in arrays.items()}
        self.start = np.concatenate([np.zeros(0), *(a.ravel() for a in arrays.values())])
        ends = np.cumsum([array.size for array in arrays.values()])
        self.slices = {
            name: slice(end - a.size, end)
            for (name, a), end in zip(arrays.items(), ends, strict=True)
        }

    @cached_property
    def labels(self) -> list[str]:
        return [
            f"{name}[{', '.join(map(str, at))}]" if at else name
            for name, shape in self.shapes.items()
            for at in np.ndindex(shape)
        ]

    def split(self, vector: A) -> dict[str, A]:
        return {name: vector[at].reshape(self.shapes[name]) for name, at in self.slices.items()}

    def stated(self, values: Mapping[str, object] | None, place: str) -> np.ndarray:
        """The vector of these values, given by array or by element, with NaN for the others."""
        if not isinstance(values, Mapping | pd.Series | None):
            raise StudyError(f"{place}: give values by name, as {{'log_sd': 0.0}}.")
        vector = np.full(len(self.start), np.nan)
        for given, value in settings.mapping(values, place).items():
            name = match_name(given, dict.fromkeys([*self.shapes, *self.labels]), "name", place)
            array, shape = numbers(value, f"{place}, {name}"), self.shapes.get(name, ())
            if array.shape not in (shape, ()):
                raise StudyError(f"{place}: {name} has the shape {shape}, not {array.shape}.")
            at = self.slices[name] if name in self.slices else [self.labels.index(name)]
            vector[at] = array.ravel()
        return vector


class Inputs(NamedTuple):
    """The data, and the axes along which the internal parameters move the free fixed effects."""

    origin: Float[np.ndarray, "fixed"]
    axes: Float[np.ndarray, "fixed parameter"]
    free: Bool[np.ndarray, "fixed"]
    data: Tree

    @classmethod
    def at(cls, fixed: np.ndarray, free: np.ndarray, data: Tree) -> "Inputs":
        return cls(fixed, np.eye(len(fixed)), free, data)

    def fixed(self, theta: A) -> A:
        """A held value may have no finite derivative, which must not reach the others'."""
        return self.origin + namespace(theta, self.free).where(self.free, self.axes @ theta, 0.0)


@dataclass(frozen=True, eq=False)
class Joint:
    log_joint: Callable[..., object]
    fixed: Named
    random: Named
    has_data: bool

    def call(
        self, function: Callable[..., object], theta: Array, random: Array, inputs: Inputs
    ) -> object:
        extra = [inputs.data] if self.has_data else []
        return function(self.fixed.split(inputs.fixed(theta)), self.random.split(random), *extra)

    def negative(self, theta: Array, random: Array, inputs: Inputs) -> Array:
        return -jnp.asarray(self.call(self.log_joint, theta, random, inputs), float)

    def products(self, theta: Array, random: Array, inputs: Inputs, vectors: Array) -> Array:
        slope = jax.grad(lambda u: self.negative(theta, u, inputs))
        return jax.vmap(jax.linearize(slope, random)[1])(vectors)


@dataclass(frozen=True, eq=False)
class Arranged:
    """The joint density in an arrangement. Padding is standard normal, and so integrates to 1."""

    joint: Joint
    arrangement: Arrangement

    @property
    def integral(self) -> Integral:
        return Integral(self, self.arrangement.shape)

    def pad(self, random: np.ndarray) -> np.ndarray:
        padded = np.zeros(self.arrangement.shape.size)
        padded[self.arrangement.places] = random
        return padded

    def own(self, padded: Array) -> Array:
        return jnp.asarray(padded).at[self.arrangement.places].get(unique_indices=True)

    def __call__(self, theta: Array, padded: Array, inputs: Inputs) -> Array:
        padding = 1 - self.pad(np.ones(len(self.arrangement.places)))
        filler = 0.5 * jnp.sum(padding * (padded**2 + math.log(2 * math.pi)))
        return self.joint.negative(theta, self.own(padded), inputs) + filler


@dataclass(frozen=True, eq=False)  # the function may read variables that have since changed
class Derived:
    """A function's values, their total derivatives in the parameters, and conditional variances."""

    arranged: Arranged
    function: Callable[..., object]

    def outputs(self, theta: Array, padded: Array, inputs: Inputs) -> dict[str, Array]:
        result = self.arranged.joint.call(self.function, theta, self.arranged.own(padded), inputs)
        named = result if isinstance(result, Mapping) else {"value": result}
        try:
            return {str(name): jnp.asarray(value, float) for name, value in named.items()}
        except (TypeError, ValueError) as error:
            raise StudyError("report: return an array, or a flat dict of arrays.") from error

    def __call__(self, theta: Array, padded: Array, inputs: Inputs, sensitivity: Array) -> Tree:
        def flat(theta: Array, padded: Array) -> Array:
            named = self.outputs(theta, padded, inputs)
            return jnp.concatenate([named[name].ravel() for name in sorted(named)])

        shape = self.arranged.arrangement.shape
        values, back = jax.vjp(flat, theta, padded)
        if shape.size:
            factor = banded.factorise(shape, self.arranged.integral.local(theta, padded, inputs)[2])

        def one(number: Array) -> tuple[Array, Array]:
            direct, through = back(jnp.where(jnp.arange(len(values)) == number, 1.0, 0.0))
            variance = through @ banded.solve(shape, factor, through) if shape.size else 0.0
            return direct + sensitivity @ through, jnp.asarray(variance)

        return values, *lax.map(one, jnp.arange(len(values)), batch_size=16)
