"""A year's equations as a network: rows that are weighted sums of functions of earlier rows.

The equations are run once on `Sum`s, which record them. Derivatives of any order then pass along
the edges in one short loop, however large the model is. Differentiating the equations three times
as they are written makes the whole compile about three times as long.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from maunderderiso.compute.arrays import Array, Tree, take

# A function of one number in each year. Its inputs have a row for each use of it.
Law = Callable[[Tree, Array], Array]
_Factor = Array | float


class Sum:
    """A constant plus multiples of the values of some rows. Either may differ from year to year."""

    __array_ufunc__ = None  # NumPy then leaves the arithmetic to these methods

    def __init__(self, terms: dict[int, _Factor], constant: _Factor = 0.0) -> None:
        self.terms, self.constant = terms, constant

    def __add__(self, other: "Sum | _Factor") -> "Sum":
        other = other if isinstance(other, Sum) else Sum({}, other)
        shared = {
            row: self.terms[row] + other.terms[row] for row in self.terms if row in other.terms
        }
        return Sum(self.terms | other.terms | shared, self.constant + other.constant)

    def __mul__(self, factor: _Factor) -> "Sum":
        constant = (
            0.0
            if isinstance(self.constant, float) and not self.constant
            else factor * self.constant
        )
        return Sum({row: factor * own for row, own in self.terms.items()}, constant)

    def __neg__(self) -> "Sum":
        return self * -1.0

    def __sub__(self, other: "Sum | _Factor") -> "Sum":
        return self + -other

    def __rsub__(self, other: _Factor) -> "Sum":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Network:
    """The rows are the arguments, then the uses of each law, then the outputs.

    Each edge adds `weight` times its source's value to its target. Edges are in an order in which
    a row is complete before it is a source.
    """

    weight: Float[Array, "edge year"]
    constant: Float[Array, "row year"]
    inputs: tuple[Tree, ...]
    arguments: int = field(metadata={"static": True})
    laws: tuple[tuple[Law, int], ...] = field(metadata={"static": True})
    source: tuple[int, ...] = field(metadata={"static": True})
    target: tuple[int, ...] = field(metadata={"static": True})

    @property
    def curved(self) -> slice:
        """The rows that have a law. The value of any other is its sum."""
        return slice(self.arguments, self.arguments + sum(uses for _, uses in self.laws))

    def sums(self, arguments: Float[Array, "argument year"]) -> Float[Array, "row year"]:
        found = dict(enumerate(arguments))
        values, first = dict(found), self.arguments
        uses: dict[int, tuple[Law, Tree]] = {}
        for (law, count), inputs in zip(self.laws, self.inputs, strict=True):
            uses |= {first + use: (law, take(inputs, use)) for use in range(count)}
            first += count
        for weight, source, target in zip(self.weight, self.source, self.target, strict=True):
            if source not in values:
                law, inputs = uses[source]
                values[source] = law(inputs, found.get(source, self.constant[source]))
            found[target] = found.get(target, self.constant[target]) + weight * values[source]
        return jnp.stack([found.get(row, constant) for row, constant in enumerate(self.constant)])

    def values(self, sums: Array) -> Float[Array, "row year"]:
        values, first = sums, self.arguments
        for (law, uses), inputs in zip(self.laws, self.inputs, strict=True):
            made = law(inputs, sums[first : first + uses])
            values, first = lax.dynamic_update_slice_in_dim(values, made, first, 0), first + uses
        return values

    def forward(self, slope: Array, direct: Array) -> Array:
        """The change in each row's sum, from `direct` changes to them and each value's `slope`."""
        return self._along(slope, direct, None, reverse=False)

    def backward(self, slope: Array, direct: Array) -> Array:
        """How a total depends on each row's value, from how it does so `direct`ly."""
        return self._along(slope, direct, None, reverse=True)

    def pushed(self, slope: Array, direct: Array) -> tuple[Array, Array]:
        """The changes in each row's value and in its sum, from direct changes to the values."""
        sums = self._along(slope, jnp.zeros_like(direct), direct, reverse=False)
        return direct + _like(slope, direct) * sums, sums

    def pulled(self, slope: Array, direct: Array) -> tuple[Array, Array]:
        """How a total depends on each row's sum and on its value, from how it does on the sums."""
        values = self._along(slope, jnp.zeros_like(direct), direct, reverse=True)
        return direct + _like(slope, direct) * values, values

    def _along(
        self,
        slope: Float[Array, "row year"],
        start: Float[Array, "row *direction year"],
        added: Float[Array, "row *direction year"] | None,
        reverse: bool,
    ) -> Array:
        def step(rows: Array, edge: tuple[Array, ...]) -> tuple[Array, None]:
            weight, origin, end = edge
            passed = slope[origin] * rows[origin]
            passed = passed if added is None else passed + added[origin]
            total = rows[end] + weight * passed
            return lax.dynamic_update_index_in_dim(rows, total, end, 0), None

        ends = np.array([self.source, self.target], np.uint32)[:: -1 if reverse else 1]
        return lax.scan(step, start, (self.weight, *ends), reverse=reverse)[0]


def _like(factor: Array, other: Array) -> Array:
    return factor if factor.ndim == other.ndim else factor[:, None]


class Recorder:
    """Hands out the arguments, and notes each use of a law."""

    def __init__(self, arguments: int, years: int) -> None:
        self.arguments, self._years = [Sum({row: 1.0}) for row in range(arguments)], years
        self._uses: list[tuple[Law, Sum]] = []
        self._inputs: dict[Law, Tree] = {}

    def apply(self, law: Law, inputs: Tree, to: Sum) -> Sum:
        """`inputs` are those of all the law's uses, in the order that they come."""
        self._uses.append((law, to))
        self._inputs[law] = inputs
        return Sum({len(self.arguments) + len(self._uses) - 1: 1.0})

    def network(self, outputs: Sequence[Sum]) -> Network:
        first, laws = len(self.arguments), list(self._inputs)
        sums = dict(enumerate([*(to for _, to in self._uses), *outputs], first))
        grouped = sorted(range(len(self._uses)), key=lambda use: laws.index(self._uses[use][0]))
        order = [*range(first), *(first + use for use in grouped), *list(sums)[len(grouped) :]]
        edges = [
            (w, order.index(s), order.index(t)) for t in sums for s, w in sums[t].terms.items()
        ]
        weights, source, target = zip(*edges, strict=True)
        constants = [sums[row].constant if row in sums else 0.0 for row in order]
        weight, constant = (
            jnp.stack([jnp.broadcast_to(row, self._years) for row in rows])
            for rows in (weights, constants)
        )
        return Network(
            weight,
            constant,
            inputs=tuple(self._inputs.values()),
            arguments=first,
            laws=tuple((law, sum(used is law for used, _ in self._uses)) for law in laws),
            source=source,
            target=target,
        )
