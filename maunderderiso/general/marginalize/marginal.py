"""`marginalize`: the Laplace approximation of a joint density that the user writes in JAX."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from maunderderiso.compute.arrays import Tree
from maunderderiso.compute.runtime import Device, run
from maunderderiso.errors import StudyError
from maunderderiso.general import solving
from maunderderiso.general.marginalize import arrays, conditioning, sparsity
from maunderderiso.general.marginalize.fit import Function, MarginalFit
from maunderderiso.general.marginalize.joint import Arranged, Inputs, Joint, Named
from maunderderiso.general.solving import Setup
from maunderderiso.laplace.integral import NO_RANDOM_EFFECTS, Prior
from maunderderiso.optimize.descent import End

MOST_FIXED, MOST_RANDOM = 500, 200_000


class Marginal:
    """A joint density with its random effects integrated out, from `marginalize`.

    Where `values` are asked for, name some or all of the fixed effects, or elements such as
    "beta[0]". The others keep their starting values.
    """

    def __init__(self, joint: Joint, data: Tree, device: Device, cautions: list[str]) -> None:
        self._joint, self._data, self._device, self._cautions = joint, data, device, cautions
        size = len(joint.random.start)
        self._entries = sparse.csr_array((size, size), dtype=bool)
        self._arranged = Arranged(joint, sparsity.Arrangement(NO_RANDOM_EFFECTS, np.zeros(0, int)))
        # Starting values are often zeros, which would hide entries of the Hessian.
        scatter = np.random.default_rng(0)
        for reach in (0.1, 1e-4, 1e-8, 0.0):
            fixed, random = (
                s + reach * (1 + np.abs(s)) * scatter.uniform(0.2, 1, len(s))
                for s in (joint.fixed.start, joint.random.start)
            )
            if self._finite_at(fixed, random):
                break
        self._learn_structure(fixed, random)

    def _products(self, fixed: np.ndarray, random: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        point = 0 * fixed, random, Inputs.at(fixed, np.zeros(len(fixed), bool), self._data)
        return np.asarray(run(self._joint.products, self._device, *point, vectors))

    def _finite_at(self, fixed: np.ndarray, random: np.ndarray) -> bool:
        ones = np.ones((sparsity.PROBES_PER_CALL, len(random)))
        return not len(random) or bool(np.abs(self._products(fixed, random, ones)).max() < 1e30)

    def _learn_structure(self, fixed: np.ndarray, random: np.ndarray) -> bool:
        """Make room for the Hessian's entries at this point, and say whether any was new."""
        if not len(random):
            return False
        found = sparsity.pattern(lambda v: self._products(fixed, random, v), len(random))
        entries = sparse.csr_array(
            self._entries + found + sparse.eye_array(len(random), dtype=bool)
        )
        if entries.nnz == self._entries.nnz:
            return False
        self._entries, self._arranged = entries, Arranged(self._joint, sparsity.arrange(entries))
        return True

    def _outgrown(self, fixed: np.ndarray, padded: np.ndarray) -> bool:
        random = padded[self._arranged.arrangement.places]
        return self._finite_at(fixed, random) and self._learn_structure(fixed, random)

    def _task(self, fixed: np.ndarray, free: np.ndarray) -> Setup:
        joint, inputs = self._joint, Inputs.at(fixed, free, self._data)
        random = self._arranged.pad(joint.random.start)
        folded, prior = np.zeros_like(free), Prior.none(len(free))
        return Setup(joint.fixed.labels, 0 * fixed, free, folded, inputs, prior, random)

    def _filled(self, values: Mapping[str, object] | None, place: str) -> np.ndarray:
        stated = self._joint.fixed.stated(values, place)
        return np.where(np.isnan(stated), self._joint.fixed.start, stated)

    def _at(self, values: Mapping[str, object] | None) -> End:
        fixed = self._filled(values, "values")
        while True:
            task = self._task(fixed, np.ones(len(fixed), bool))
            end = solving.evaluate(self._arranged.integral, task, self._device)
            doubtful = end.mode.stray or not np.isfinite(end.value)
            if not (doubtful and self._outgrown(fixed, end.mode.random)):
                break
        if not np.isfinite(end.value) or end.mode.stray:
            raise StudyError(
                "At these values the joint density is not finite, or has no peak in the random "
                "effects that their starting values lead to. Try other starting values."
            )
        return end

    @property
    def structure(self) -> str:
        """The form that was found for the Hessian of the random effects."""
        return self._arranged.arrangement.describe()

    def loglik(self, values: Mapping[str, object] | None = None) -> float:
        """The marginal log-likelihood."""
        return -float(self._at(values).value)

    def gradient(self, values: Mapping[str, object] | None = None) -> dict[str, np.ndarray]:
        """The exact gradient of `loglik`, by fixed effect."""
        return self._joint.fixed.split(-self._at(values).gradient)

    def mode(self, values: Mapping[str, object] | None = None) -> dict[str, np.ndarray]:
        """The most probable random effects."""
        padded = self._at(values).mode.random
        return self._joint.random.split(padded[self._arranged.arrangement.places])

    def fit(
        self, start: Mapping[str, object] | None = None, hold: Mapping[str, object] | None = None
    ) -> MarginalFit:
        """Maximise `loglik` from `start`, with the fixed effects in `hold` kept at those values."""
        held = self._joint.fixed.stated(hold, "hold")
        free = np.isnan(held)
        fixed = np.where(free, self._filled(start, "start"), held)
        while True:
            task = self._task(fixed, free)
            task, maximum = conditioning.maximum(self._arranged.integral, task, self._device)
            end = solving.evaluate(self._arranged.integral, task, self._device)
            doubtful = end.mode.stray or maximum.failure
            if not (doubtful and self._outgrown(task.data.fixed(task.theta), maximum.random)):
                break
        if end.mode.stray:
            failure = "the structure of the random effects' Hessian could not be found"
            maximum = maximum._replace(failure=failure, covariance=maximum.covariance * np.nan)
        at_work = Function(self._arranged, self._device, task, maximum)
        return at_work.fit(end.mode.border_covariance, self._cautions)

    def __repr__(self) -> str:
        fixed, random = (len(named.start) for named in (self._joint.fixed, self._joint.random))
        return f"Marginal of {fixed} fixed and {random:,} random effects ({self.structure})"


def marginalize(
    log_joint: Callable[..., object],
    fixed: Mapping[str, object],
    random: Mapping[str, object] | None = None,
    data: object = None,
    *,
    device: str | None = None,
) -> Marginal:
    """Integrate the random effects out of a joint density by the Laplace approximation.

    The block or band structure of their Hessian is found automatically, and checked at each result.

    Args:
        log_joint: A JAX function of the dicts `fixed` and `random`, and then of `data` if that is
            given, which returns the joint log density (not its negative). It runs in float64.
        fixed: The starting value of each fixed effect, by name: numbers or arrays.
        random: The same for the random effects.
        data: Arrays, or a dict or data frame of them. They are copied and widened to 64 bits,
            and compile faster from here than from the function's closure.
        device: "cpu" or "gpu". By default, JAX's own choice.
    """
    named = Named(fixed, "fixed"), Named({} if random is None else random, "random")
    if not 0 < len(named[0].start) <= MOST_FIXED or len(named[1].start) > MOST_RANDOM:
        raise StudyError(
            f"marginalize: give 1 to {MOST_FIXED} fixed effects, and at most {MOST_RANDOM:,} "
            "random ones."
        )
    joint, place = Joint(log_joint, *named, data is not None), solving.device_for(device)
    data, scatter = arrays.copied(data), np.random.default_rng(0)
    # Starting values are often zeros, at which a wrong index would make no difference.
    near, effects = (
        n.start + 1e-3 * (1 + np.abs(n.start)) * scatter.random(len(n.start)) for n in named
    )

    def density(data: Tree) -> jax.Array:
        inputs = Inputs.at(near, np.ones(len(near), bool), data)
        return joint.negative(jnp.zeros(len(near)), jnp.asarray(effects), inputs)

    with place.in_use():
        try:
            traced = jax.make_jaxpr(density)(data)
        except jax.errors.ConcretizationTypeError as error:
            raise StudyError(
                "marginalize: log_joint uses an argument's value as a size or in an `if`. Take "
                "sizes from .shape, and branch with jnp.where."
            ) from error
        except TypeError as error:
            if "Indexer must have integer" not in str(error):
                raise
            raise StudyError(
                "marginalize: log_joint indexes with floats. Give codes as whole numbers, and "
                "leave out the rows where one is missing."
            ) from error
        if shape := traced.out_avals[0].shape:
            raise StudyError(f"marginalize: log_joint returns the shape {shape}. Sum its terms.")
        arrays.check_indices(density, data)
    caution = (
        "log_joint works partly in float32, good to 7 digits. Pass its arrays in `data`, or make "
        "them float64 with NumPy, and take no function of a boolean array."
    )
    return Marginal(joint, data, place, [caution] if "f32[" in str(traced) else [])
