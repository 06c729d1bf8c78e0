"""How an index errs about what its survey expects. Fits, simulations and checks all read this.

z is an error divided by its scale, which is √(se² + τ²) or the like on the log scale.
Functions that a fit differentiates take the module `maths`, whose `log`, `log1p` and `log_ndtr`
serve both NumPy and JAX, since reading a study must not import JAX.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Values: TypeAlias = Any


class Distribution(NamedTuple):
    """Of z, which is symmetric about zero."""

    # −log density, as `cost` of z² plus `constant`.
    cost: Callable[[ModuleType, Values], Values]
    constant: float
    # The derivative of the cost in z.
    slope: Callable[[Values], Values]
    log_cdf: Callable[[ModuleType, Values], Values]
    draw: Callable[[np.random.Generator, int], np.ndarray]
    # The half-width of the 95% interval, and the z past which the density is negligible.
    half_width: float
    reach: float
    # The expected curvature of the cost in z.
    information: float


class ErrorForm(NamedTuple):
    name: str
    # Its name in a report's methods.
    words: str
    distribution: Distribution
    on_log_scale: bool
    # The error is centred this many times its squared scale below what the survey expects.
    shift: float
    # Whether the indices have no error at all. The engine's least variance then stands for it.
    exact: bool = False


def _student_log_cdf(maths: ModuleType, z: Values) -> Values:
    """With 4 degrees of freedom it is (1 + s)² (2 − s) / 4, where s = z / √(z² + 4)."""
    root = (z * z + 4) ** 0.5
    return maths.log(4 * (2 - z / root)) - 2 * maths.log(root * (root - z))


GAUSSIAN = Distribution(
    cost=lambda _, square: 0.5 * square,
    constant=0.5 * math.log(2 * math.pi),
    slope=lambda z: z,
    log_cdf=lambda maths, z: maths.log_ndtr(z),
    draw=lambda random, size: random.normal(size=size),
    half_width=NormalDist().inv_cdf(0.975),
    reach=8.0,
    information=1.0,
)
_STUDENT = Distribution(
    cost=lambda maths, square: 2.5 * maths.log1p(0.25 * square),
    constant=math.log(8 / 3),
    slope=lambda z: 5 * z / (4 + z * z),
    log_cdf=_student_log_cdf,
    draw=lambda random, size: random.standard_t(4, size),
    half_width=2.7764451051977987,
    reach=math.inf,
    information=5 / 7,
)

ERROR_FORMS = {
    form.name: form
    for form in (
        ErrorForm("normal", "normal", GAUSSIAN, on_log_scale=False, shift=0.0),
        # The shift makes qN the index's mean.
        ErrorForm("lognormal", "lognormal", GAUSSIAN, on_log_scale=True, shift=0.5),
        # This index has no finite mean, so qN is its median.
        ErrorForm(
            "student",
            "Student-t on the log scale, with 4 degrees of freedom",
            _STUDENT,
            on_log_scale=True,
            shift=0.0,
        ),
        ErrorForm("exact", "taken to be nil", GAUSSIAN, on_log_scale=True, shift=0.0, exact=True),
    )
}
