"""`marginalize`: the Laplace approximation of a joint density that the user writes in JAX."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.experimental import checkify
from scipy import sparse

from maunderderiso.display import Part
from maunderderiso.errors import StudyError
from maunderderiso.laplace import general, sparsity
from maunderderiso.laplace.descent import End
from maunderderiso.laplace.fitted import Fitted
from maunderderiso.laplace.general import Maximum, Task
from maunderderiso.laplace.integral import NO_RANDOM_EFFECTS, Prior
from maunderderiso.laplace.joint import Arranged, Derived, Inputs, Joint, Named
from maunderderiso.laplace.runtime import Device, run
from maunderderiso.laplace.uncertainty import Z95

MOST_FIXED, MOST_RANDOM = 500, 200_000
# The optimiser's differences suit curvatures up to this, so steeper parameters are rescaled.
_STEEPEST = 1e6


class Marginal:
    """A joint density with its random effects integrated out, from `marginalize`.

    Where `values` are asked for, name some or all of the fixed effects, or elements such as
    "beta[0]". The others keep their starting values.
    """

    def __init__(self, joint: Joint, data: Any, device: Device, cautions: list[str]) -> None:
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
        inputs = Inputs(np.ones(len(fixed)), self._data)
        return np.asarray(run(self._joint.products, self._device, fixed, random, inputs, vectors))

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

    def _task(self, fixed: np.ndarray, free: np.ndarray, scale: np.ndarray) -> Task:
        joint, inputs = self._joint, Inputs(scale, self._data)
        random = self._arranged.pad(joint.random.start)
        folded, prior = np.zeros_like(free), Prior.none(len(free))
        return Task(joint.fixed.labels, fixed / scale, free, folded, inputs, prior, random)

    def _filled(self, values: Mapping[str, Any] | None, place: str) -> np.ndarray:
        stated = self._joint.fixed.stated(values, place)
        return np.where(np.isnan(stated), self._joint.fixed.start, stated)

    def _at(self, values: Mapping[str, Any] | None) -> End:
        fixed = self._filled(values, "values")
        while True:
            task = self._task(fixed, np.ones(len(fixed), bool), np.ones(len(fixed)))
            end = general.evaluate(self._arranged.integral, task, self._device)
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

    def loglik(self, values: Mapping[str, Any] | None = None) -> float:
        """The marginal log-likelihood."""
        return -float(self._at(values).value)

    def gradient(self, values: Mapping[str, Any] | None = None) -> dict[str, np.ndarray]:
        """The exact gradient of `loglik`, by fixed effect."""
        return self._joint.fixed.split(-self._at(values).gradient)

    def mode(self, values: Mapping[str, Any] | None = None) -> dict[str, np.ndarray]:
        """The most probable random effects."""
        padded = self._at(values).mode.random
        return self._joint.random.split(padded[self._arranged.arrangement.places])

    def fit(
        self, start: Mapping[str, Any] | None = None, hold: Mapping[str, Any] | None = None
    ) -> "MarginalFit":
        """Maximise `loglik` from `start`, with the fixed effects in `hold` kept at those values."""
        held = self._joint.fixed.stated(hold, "hold")
        free = np.isnan(held)
        fixed = np.where(free, self._filled(start, "start"), held)
        scale = self._scale(fixed, free)
        while True:
            task = self._task(fixed, free, scale)
            maximum = general.maximum(self._arranged.integral, task, self._device)
            task = task._replace(theta=maximum.theta, random=maximum.random)
            end = general.evaluate(self._arranged.integral, task, self._device)
            doubtful = end.mode.stray or maximum.failure
            if not (doubtful and self._outgrown(maximum.theta * scale, maximum.random)):
                break
        if end.mode.stray:
            failure = "the structure of the random effects' Hessian could not be found"
            maximum = maximum._replace(failure=failure, covariance=maximum.covariance * np.nan)
        return MarginalFit(self, task, maximum, end.mode.border_covariance)

    def _scale(self, fixed: np.ndarray, free: np.ndarray) -> np.ndarray:
        scale = np.maximum(np.abs(fixed), 1.0)
        for _ in range(5):
            task = self._task(fixed, free, scale)
            end = general.evaluate(self._arranged.integral, task, self._device, hessian=True)
            steep = free & ~(np.abs(np.diag(end.hessian)) < _STEEPEST)
            if not steep.any():
                break
            scale = np.where(steep, scale / 100, scale)
        return scale

    def __repr__(self) -> str:
        fixed, random = (len(named.start) for named in (self._joint.fixed, self._joint.random))
        return f"Marginal of {fixed} fixed and {random:,} random effects ({self.structure})"


class MarginalFit(Fitted):
    """What `Marginal.fit` returns. It holds your function, so it cannot be saved.

    The sample size is unknown, so `n` is 0 and `aicc` is NaN.
    """

    _REMEDY = "Try starting values of the right size, or hold a parameter."

    def __init__(self, source: Marginal, task: Task, maximum: Maximum, border: np.ndarray) -> None:
        super().__init__(task.names, task.free, task.folded, maximum, 0, np.diag(task.data.scale))
        self._arranged, self._device, self._inputs = source._arranged, source._device, task.data
        self._border, self._cautions = border, source._cautions

    @property
    def estimates(self) -> dict[str, np.ndarray]:
        """The fixed effects, in the shapes that they were given."""
        return self._arranged.joint.fixed.split(self._units @ self._maximum.theta)

    def _table(
        self, labels: list[str], values: np.ndarray, jacobian: np.ndarray, conditional: np.ndarray
    ) -> pd.DataFrame:
        se = np.sqrt(self._maximum.linearisation.variance(jacobian) + conditional)
        ends = {"lower": values - Z95 * se, "upper": values + Z95 * se}
        columns = {"estimate": values, "se": se, **ends, "converged": self.converged}
        return pd.DataFrame(columns, pd.Index(labels, name="name"))

    @property
    def random(self) -> pd.DataFrame:
        """By element: the mode, and an se that includes the uncertainty of the fixed effects."""
        maximum, places = self._maximum, self._arranged.arrangement.places
        blocks = np.diagonal(maximum.conditional, axis1=-2, axis2=-1)
        conditional = np.concatenate([blocks.ravel(), np.diag(self._border)])[places]
        labels = self._arranged.joint.random.labels
        return self._table(
            labels, maximum.random[places], maximum.sensitivity[:, places], conditional
        )

    def report(self, function: Callable[..., Any]) -> pd.DataFrame:
        """Derived values with standard errors, as TMB's ADREPORT and sdreport give them.

        `function` takes the arguments of the joint density, and returns an array or a dict of them.
        """
        derived, maximum = Derived(self._arranged, function), self._maximum
        point = (maximum.theta, maximum.random, self._inputs)
        with self._device.in_use():
            shapes = jax.eval_shape(derived.outputs, *point)
        labels = Named({name: np.zeros(shapes[name].shape) for name in sorted(shapes)}, "").labels
        values, jacobian, conditional = run(derived, self._device, *point, maximum.sensitivity)
        return self._table(labels, values, jacobian.T, conditional)

    def _record(self) -> dict[str, Any]:
        raise StudyError(
            "A fit of your own function cannot be saved, since a saved result holds no code. "
            "Keep its tables, or refit with start=fit.estimates."
        )

    def _parts(self) -> list[Part]:
        structure = self._arranged.arrangement.describe()
        return self._summary(
            f"Laplace fit. Random effects: {structure}\n{self._verdict()}, AIC {self.aic:.3f}"
        )


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(np.isscalar(i) or _is_list_of_numbers(i) for i in node)


def _numeric(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    if array.dtype.kind not in "biuf":
        raise StudyError("data: give arrays of numbers. Turn labels into codes with pd.factorize.")
    return array.astype(float) if array.dtype.kind == "f" else array


def marginalize(
    log_joint: Callable[..., Any],
    fixed: Mapping[str, Any],
    random: Mapping[str, Any] | None = None,
    data: Any = None,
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
        data: Arrays, or a dict or data frame of them. They compile faster from here than from
            the function's closure.
        device: "cpu" or "gpu". By default, JAX's own choice.
    """
    named = Named(fixed, "fixed"), Named({} if random is None else random, "random")
    if not 0 < len(named[0].start) <= MOST_FIXED or len(named[1].start) > MOST_RANDOM:
        raise StudyError(
            f"marginalize: give 1 to {MOST_FIXED} fixed effects, and at most {MOST_RANDOM:,} "
            "random ones."
        )
    joint, place = Joint(log_joint, *named, data is not None), general.device_for(device)
    data = dict(data.items()) if isinstance(data, pd.DataFrame) else data
    data = jax.tree.map(_numeric, data, is_leaf=_is_list_of_numbers)
    inputs = Inputs(np.ones(len(joint.fixed.start)), data)
    start = (joint.fixed.start, joint.random.start, inputs)
    with place.in_use():
        try:
            traced = jax.make_jaxpr(joint.negative)(*start)
        except jax.errors.ConcretizationTypeError as error:
            raise StudyError(
                "marginalize: log_joint uses an argument's value as a size or in an `if`. Take "
                "sizes from .shape, and branch with jnp.where."
            ) from error
        # JAX would quietly clamp an index that is out of range.
        checked = checkify.checkify(joint.negative, checkify.index_checks)
        if fault := jax.jit(checked)(*start)[0].get():
            raise StudyError(f"marginalize: {fault.strip()} Indices start at 0.")
    if traced.out_avals[0].shape:
        raise StudyError(
            f"marginalize: log_joint returns the shape {traced.out_avals[0].shape}. Sum its terms."
        )
    single = any(getattr(constant, "dtype", None) == np.float32 for constant in traced.consts)
    caution = "log_joint holds float32 arrays, good to 7 digits. Make them with NumPy, not JAX."
    return Marginal(joint, data, place, [caution] if single else [])
