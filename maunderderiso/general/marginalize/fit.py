"""The estimates from `marginalize`. They can be saved, and the user's function is left out."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from maunderderiso.compute.runtime import Device, run
from maunderderiso.errors import StudyError
from maunderderiso.general.fitted import Fitted
from maunderderiso.general.marginalize.joint import Arranged, Derived, Named
from maunderderiso.general.solving import Maximum, Setup
from maunderderiso.optimize.uncertainty import Z95
from maunderderiso.reporting.archives import Record
from maunderderiso.reporting.display import Part


class Function(NamedTuple):
    """The user's density at its maximum, along the fit's own axes, where nothing cancels."""

    arranged: Arranged
    device: Device
    task: Setup
    maximum: Maximum

    def _table(
        self, labels: list[str], values: np.ndarray, jacobian: np.ndarray, conditional: np.ndarray
    ) -> pd.DataFrame:
        se = np.sqrt(self.maximum.linearisation.variance(jacobian) + conditional)
        ends = {"lower": values - Z95 * se, "upper": values + Z95 * se}
        columns = {"estimate": values, "se": se, **ends, "converged": not self.maximum.failure}
        return pd.DataFrame(columns, pd.Index(labels, name="name"))

    def report(self, function: Callable[..., object]) -> pd.DataFrame:
        derived, maximum = Derived(self.arranged, function), self.maximum
        point = (maximum.theta, maximum.random, self.task.data)
        with self.device.in_use():
            shapes = jax.eval_shape(derived.outputs, *point)
        labels = Named({name: np.zeros(shapes[name].shape) for name in sorted(shapes)}, "").labels
        values, jacobian, conditional = run(derived, self.device, *point, maximum.sensitivity)
        return self._table(labels, values, jacobian.T, conditional)

    def fit(self, border: np.ndarray, cautions: list[str]) -> "MarginalFit":
        (joint, arrangement), inputs = (
            (self.arranged.joint, self.arranged.arrangement),
            self.task.data,
        )
        maximum, places, none = self.maximum, arrangement.places, np.zeros(0)
        blocks = np.diagonal(maximum.conditional, axis1=-2, axis2=-1)
        conditional = np.concatenate([blocks.ravel(), np.diag(border)])[places]
        random = self._table(
            joint.random.labels, maximum.random[places], maximum.sensitivity[:, places], conditional
        )
        natural = maximum._replace(
            theta=inputs.fixed(maximum.theta),
            covariance=inputs.axes @ maximum.covariance @ inputs.axes.T,
            random=none,
            sensitivity=none,
            conditional=none,
        )
        kept = _Kept._make((joint.fixed.shapes, *inputs[:3], arrangement.describe(), cautions))
        return MarginalFit(kept, natural, random, random[:0], self)


class _Kept(NamedTuple):
    """`origin`, `axes` and `free` are those of the fit's `Inputs`."""

    shapes: Mapping[str, tuple[int, ...]]
    origin: np.ndarray
    axes: np.ndarray
    free: np.ndarray
    structure: str
    cautions: list[str]


class MarginalFit(Fitted):
    """What `Marginal.fit` returns. A saved one has every table, but not your function.

    The sample size is unknown, so `n` is 0 and `aicc` is NaN.
    """

    _KIND, _TITLE = "marginal", "Laplace fit"
    _SOURCE = "The random effects were integrated out by the Laplace approximation."
    _REMEDY = "Try starting values of the right size, or hold a parameter."

    def __init__(
        self,
        kept: _Kept,
        maximum: Maximum,
        random: pd.DataFrame,
        reported: pd.DataFrame,
        function: Function | None = None,
    ) -> None:
        self._fixed = Named({name: np.zeros(shape) for name, shape in kept.shapes.items()}, "")
        super().__init__(self._fixed.labels, kept.free, np.zeros_like(kept.free), maximum, 0)
        self._kept, self._random, self._reported, self._function = kept, random, reported, function
        self._cautions = kept.cautions

    @property
    def estimates(self) -> dict[str, np.ndarray]:
        """The fixed effects, in the shapes that they were given."""
        return self._fixed.split(self._maximum.theta.copy())

    @property
    def random(self) -> pd.DataFrame:
        """By element: the mode, and an se that includes the uncertainty of the fixed effects."""
        return self._random.copy()

    @property
    def reported(self) -> pd.DataFrame:
        """All that `report` has given so far, with the latest value of each name."""
        return self._reported.copy()

    def report(self, function: Callable[..., object]) -> pd.DataFrame:
        """Derived values with standard errors, as TMB's ADREPORT and sdreport give them.

        `function` takes the arguments of the joint density, and returns an array or a dict of them.
        """
        table = function_of(self, "report").report(function)
        self._reported = pd.concat([self._reported.drop(table.index, errors="ignore"), table])
        return table

    def _tables(self) -> dict[str, pd.DataFrame]:
        own = {"random": self._random.reset_index(), "derived": self._reported.reset_index()}
        return super()._tables() | own

    def _record(self) -> Record:
        return super()._record() | self._tables() | {"kept": self._kept._asdict()}

    @classmethod
    def _rebuilt(cls, record: Record, maximum: Maximum) -> Self:
        arrays: Record = {name: np.array(record["kept"][name]) for name in _Kept._fields[1:4]}
        tables = (record[name].set_index("name") for name in ("random", "derived"))
        return cls(_Kept(**record["kept"] | arrays), maximum, next(tables), next(tables))

    def _parts(self) -> list[Part]:
        heading = f"Laplace fit. Random effects: {self._kept.structure}"
        summary = self._summary(f"{heading}\n{self._verdict()}, AIC {self.aic:.3f}")
        return [*summary, self._reported.drop(columns="converged").reset_index()]


def function_of(fit: MarginalFit, place: str) -> Function:
    if (function := fit._function) is None:  # noqa: SLF001
        raise StudyError(
            f"{place}: a saved fit does not hold your function. Call marginalize again, and fit "
            "with start=fit.estimates."
        )
    return function
