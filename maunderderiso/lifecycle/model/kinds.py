"""The kinds of parameter: every fact about one is in its entry here.

A parameter has three values. The optimiser's θ is near 1 and unbounded, with a fold at each
boundary. The *reported* value is on the scale that its name states, such as log σ, and the
*natural* one is σ itself. An entry gives the equations `rate.BLOCK`, and all else follows.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from maunderderiso.compute.arrays import Array, namespace
from maunderderiso.lifecycle.study.contents import Contents
from maunderderiso.lifecycle.study.density_forms import DensityForm
from maunderderiso.lifecycle.study.pooling import SEPARATE, SHARED, VARYING
from maunderderiso.lifecycle.study.processes import Processes
from maunderderiso.posterior.target import Form

TINY = 1e-100


def floored_log(x: Array) -> Array:
    xp = namespace(x)
    return xp.log(xp.maximum(x, TINY))


class Scale(NamedTuple):
    """From a reported value to the natural one, and back. A value out of range gives NaN."""

    prefix: str
    natural: Callable[[float], float]
    reported: Callable[[float], float]


def _exp(x: float) -> float:
    return math.inf if x > 700 else math.exp(x)


def _log(x: float) -> float:
    return math.log(x) if x > 0 else math.nan if x else -math.inf


def _atanh(x: float) -> float:
    return math.atanh(x) if abs(x) < 1 else x * math.inf if abs(x) == 1 else math.nan


PLAIN = Scale("", float, float)
LOG = Scale("log_", _exp, _log)
LOG_MINUS = Scale("log_minus_", lambda x: 0.0 - _exp(x), lambda x: _log(-x))
LOGIT = Scale(
    "logit_",
    lambda x: 0.5 + 0.5 * math.tanh(0.5 * x),
    lambda x: math.log(x / (1 - x)) if 0 < x < 1 else math.nan,
)
ATANH = Scale("atanh_", math.tanh, _atanh)


class Fold(NamedTuple):
    """How θ gives the `rate` in the equations, and how that gives the reported value."""

    rate: Callable[[Array], Array]
    reported: Callable[[Array], Array]
    # θ for a reported value; θ less its nearest boundary; and the reported value at that boundary.
    theta: Callable[[float], float]
    distance: Callable[[np.ndarray], np.ndarray | float]
    limit: Callable[[np.ndarray], np.ndarray | float]


def _same(x: Array) -> Array:
    return x


def _atanh_of_sine(angle: Array) -> Array:
    sine = namespace(angle).sin(angle)
    return 0.5 * (floored_log(1 + sine) - floored_log(1 - sine))


OPEN = Fold(_same, _same, float, lambda _: np.inf, lambda _: np.nan)
# A standard deviation keeps the sign that the optimiser gave it.
DEVIATION = Fold(_same, lambda x: 0.5 * floored_log(x**2), _exp, np.asarray, lambda _: -np.inf)
SQUARE = Fold(lambda x: x**2, floored_log, lambda x: _exp(0.5 * x), np.asarray, lambda _: -np.inf)
# The rate is an angle, whose sine is the natural value.
SINE = Fold(
    _same,
    _atanh_of_sine,
    lambda x: math.asin(math.tanh(x)),
    lambda x: x % np.pi - 0.5 * np.pi,
    lambda x: np.copysign(np.inf, np.sin(x)),
)
# The rate is an angle, whose squared sine is the natural value.
SQUARED_SINE = Fold(
    _same,
    lambda x: floored_log(namespace(x).sin(x) ** 2) - floored_log(namespace(x).cos(x) ** 2),
    lambda x: math.atan(_exp(0.5 * x)),
    lambda x: (x + 0.25 * np.pi) % (0.5 * np.pi) - 0.25 * np.pi,
    lambda x: np.where(np.sin(x) ** 2 > 0.5, np.inf, -np.inf),
)
# a, b and γ together make one curve, so parameters.py has their maps and surface.py their limits.
CURVE = Fold(_same, _same, float, np.asarray, lambda _: -np.inf)


class Guess(NamedTuple):
    """A start: how strong crowding is (0 to 1), its shape w, σ, and the size of effects."""

    strength: float
    shape: float
    sigma: float
    effect: float = 0.0
    # Coefficients for the model's capacity effects, in turn.
    capacity: tuple[float, ...] = (0.0,)
    # τ, and the σ of every second transition, where they do not follow from `sigma`.
    tau: float | None = None
    second_sigma: float | None = None
    rho: float = 0.2
    spread: float = 0.4


class DefaultPrior(NamedTuple):
    """For `sample`, in internal units. The fields are those of `posterior.target.Unknown`."""

    prior: str
    form: Form = Form.REAL
    factor: float = 1.0
    shift: float = 0.0
    mean: float = 0.0
    sd: float = np.inf


class Units(NamedTuple):
    """A study's internal units, and the error processes that its program has room for."""

    study: Contents
    log_unit: np.ndarray
    catchability: dict[str, float]
    tau: dict[str, float]
    room: Processes

    def output(self, stage: int) -> float:
        """A transition's output is in the units of the stage that it arrives at."""
        graph, name = self.study.graph, self.study.stages[stage]
        return self.log_unit[graph.transition_from(name).to if name in graph.leaving else stage]

    def leaving(self) -> list[tuple[int, str]]:
        return [(self.study.stages.index(name), name) for name in self.study.graph.leaving]


# The stages or the survey that a parameter is about, and its reported less its internal value.
Member = tuple[tuple[str, ...], float]


class Kind(NamedTuple):
    """Kinds with one `block` share a part of θ, in the order of the life cycle's stages."""

    block: str
    symbol: str
    scale: Scale
    fold: Fold
    members: Callable[[Units], Iterable[Member]]
    # θ for a guess, or None if it comes from the data.
    start: Callable[[Guess], float] | None
    prior: DefaultPrior
    # For a report. What it is about fills {0} and {1}, or {survey}, {transition} or {arriving}.
    words: str
    # What a boundary means, if it has one.
    at_boundary: str = ""
    # Whether a model has it, from its stage's density form; or the key that lists its stage.
    in_form: Callable[[DensityForm], bool] | None = None
    process: str = ""
    # A block at whose zero this has no effect.
    idle_without: str = ""
    # How populations share it by default, and whether it may vary among them or by group.
    pooling: str = SHARED
    may_vary: bool = False
    # Its variance in the first inverse Hessian, by the number of years.
    variance: Callable[[int], float] = lambda years: 0.3 / years

    def __reduce__(self) -> tuple[Callable[[str], "Kind"], tuple[str]]:
        """Kinds are compared by identity, which must survive the trip to a cluster's worker."""
        return _named, (self.name(),)

    def name(self, *about: str) -> str:
        return "_".join(filter(None, [self.scale.prefix + self.symbol, *about]))

    def reaches(self, limit: float) -> bool:
        """Whether it may be held at this infinite reported value."""
        vanishes = bool(self.at_boundary) and self.scale is not LOGIT and limit == -math.inf
        return vanishes or (self.fold in (SINE, SQUARED_SINE) and math.isinf(limit))


def _initial(units: Units) -> Iterable[Member]:
    graph = units.study.graph
    return [((graph.stages[s],) * (not graph.is_chain), units.output(s)) for s in graph.reach]


def _shares(units: Units) -> Iterable[Member]:
    graph = units.study.graph
    return [(tuple(graph.stages[s] for s in graph.links[at][:2]), 0.0) for at in graph.shares]


def _weights(units: Units) -> Iterable[Member]:
    names, log_unit = units.study.stages, units.log_unit
    terms = units.study.graph.weighted
    return [((names[to], names[part]), log_unit[to] - log_unit[part]) for part, to, _ in terms]


def _each(names: Sequence[str]) -> Iterable[Member]:
    return [((name,), 0.0) for name in names]


def _logs(sizes: dict[str, float]) -> Iterable[Member]:
    return [((name,), math.log(size)) for name, size in sizes.items()]


_VAGUE = DefaultPrior("normal with sd 5 about the data's level", sd=5.0)
SATURATION = DefaultPrior("uniform on saturation at mean abundance", Form.ANGLE)


def _half_normal(symbol: str) -> DefaultPrior:
    return DefaultPrior(f"half-normal(2) on {symbol}", Form.POSITIVE, sd=2.0)


INITIAL = Kind(
    "initial",
    "initial",
    LOG,
    OPEN,
    _initial,
    None,
    _VAGUE,
    "First abundance{arriving}",
    pooling=SEPARATE,
    variance=lambda _: 0.05,
)
A = Kind(
    "a",
    "a",
    LOG,
    CURVE,
    lambda u: [
        ((name,), u.output(s) - u.log_unit[s])
        for s, name in u.leaving()
        if name not in u.study.logistic
    ],
    None,
    _VAGUE,
    "Rate at low abundance, a, from {transition}",
    pooling=VARYING,
    may_vary=True,
)
LOGISTIC_A = Kind(
    "a",
    "a",
    LOGIT,
    CURVE,
    lambda u: _each(u.study.logistic),
    None,
    DefaultPrior("uniform on survival", Form.SURVIVAL),
    "Survival at low abundance, a, from {transition}",
    "survival has reached 1. Check the catchabilities.",
    pooling=VARYING,
    may_vary=True,
)
B = Kind(
    "b",
    "b",
    LOG,
    CURVE,
    lambda u: [
        ((name,), -u.log_unit[s])
        for s, name in zip(u.study.graph.crowders, u.study.graph.leaving, strict=True)
    ],
    None,
    DefaultPrior("half-normal(3) on bN at mean abundance", Form.SQUARE, sd=3.0),
    "Strength of crowding, b, from {transition}",
    "the data show no density dependence there.",
    in_form=lambda form: form.crowded,
    pooling=SEPARATE,
    may_vary=True,
)
GAMMA = Kind(
    "gamma",
    "gamma",
    LOG_MINUS,
    CURVE,
    lambda u: _each(u.study.graph.leaving),
    lambda guess: math.asin(guess.shape**0.5),
    SATURATION,
    "Shape of the curve, γ, from {transition}",
    "the curve is a Ricker, which needs one parameter fewer.",
    in_form=lambda form: form.estimates_gamma,
    pooling=SEPARATE,
    variance=lambda _: 0.1,
)
SIGMA = Kind(
    "sigma",
    "sigma",
    LOG,
    DEVIATION,
    lambda u: _each(u.study.graph.leaving),
    lambda guess: guess.sigma,
    _half_normal("sigma"),
    "Unexplained variation, σ, from {transition}",
    "no unexplained variation is left in that transition.",
)
Q = Kind(
    "q",
    "q",
    LOG,
    OPEN,
    lambda u: _logs(u.catchability),
    None,
    _VAGUE,
    "Catchability of survey {survey}",
    pooling=SEPARATE,
)
TAU = Kind(
    "tau",
    "tau",
    LOG,
    DEVIATION,
    lambda u: _logs(u.tau),
    lambda guess: guess.tau or 0.85 - guess.sigma,
    _half_normal("tau"),
    "Extra error of survey {survey}",
    "that survey needs no extra error.",
)
SHARE = Kind(
    "share",
    "share",
    LOGIT,
    OPEN,
    _shares,
    None,
    DefaultPrior("normal(0, 2.5)", sd=2.5),
    "Share of {0} that become {1}",
    may_vary=True,
)
SPREAD = Kind(
    "spread",
    "spread",
    LOG,
    DEVIATION,
    lambda u: _each([u.study.stages[split.source] for split in u.study.graph.varying]),
    lambda guess: guess.spread,
    _half_normal("spread"),
    "Yearly variation in the shares of {0}",
    "the shares do not vary from year to year.",
)
WEIGHT = Kind(
    "weight",
    "weight",
    LOG,
    SQUARE,
    _weights,
    None,
    DefaultPrior("half-normal(5) on the relative weight", Form.SQUARE, sd=5.0),
    "Weight in {0} of {1}",
    "that stage adds nothing to the sum.",
)
POWER = Kind(
    "power",
    "power",
    PLAIN,
    OPEN,
    lambda u: _each(u.study.estimating("power")),
    lambda _: 1.0,
    DefaultPrior("normal(1, 1)", mean=1.0, sd=1.0),
    "Power of abundance in survey {survey}",
)
RHO = Kind(
    "rho",
    "rho",
    ATANH,
    SINE,
    lambda u: _each(u.room.autocorrelated),
    lambda guess: math.asin(guess.rho),
    DefaultPrior("uniform on rho", Form.ANGLE, factor=2.0, shift=-np.pi / 2),
    "Memory in the unexplained variation, ρ, from {transition}",
    "one error, or its opposite, is repeated in every year.",
    process="autocorrelated",
    idle_without="sigma",
    variance=lambda years: 1 / years,
)
DRIFT = Kind(
    "drift",
    "drift",
    LOG,
    DEVIATION,
    lambda u: _each(u.room.drifting),
    lambda guess: 0.3 * guess.spread,
    _half_normal("drift"),
    "Yearly drift in log productivity, from {transition}",
    "productivity there has not changed over the years.",
    process="drifting",
    variance=lambda years: 0.1 / years,
)
SYNCHRONY = Kind(
    "synchrony",
    "synchrony",
    LOGIT,
    SQUARED_SINE,
    lambda u: _each(u.room.synchronous),
    lambda guess: 0.6,
    DefaultPrior("uniform on synchrony", Form.ANGLE),
    "Correlation between populations' errors, from {transition}",
    "the populations share either none of their good and bad years, or all of them.",
    process="synchronous",
    idle_without="sigma",
)
# To one population by itself, the errors that it shares with the others are parameters.
COMMON = Kind(
    "common",
    "common",
    PLAIN,
    OPEN,
    lambda u: [((s, str(year)), 0.0) for s in u.room.synchronous for year in u.study.years],
    None,
    DefaultPrior("normal(0, 1)", sd=1.0),
    "Common error from {transition}, in {1}",
    process="synchronous",
)
# These two are in no block. They describe parameters of several populations together.
BETWEEN = Kind(
    "between",
    "between",
    LOG,
    DEVIATION,
    lambda _: (),
    None,
    _half_normal("between"),
    "Variation between populations in {0}",
    "the data show no difference between the populations in it.",
)
EFFECT = Kind(
    "effects",
    "",
    PLAIN,
    OPEN,
    lambda _: (),
    None,
    _VAGUE,
    "{0}",
    "the data favour the other sign.",
    pooling=VARYING,
    may_vary=True,
)
# A saved result holds θ in this order, so a new kind goes last.
KINDS = (
    *(INITIAL, A, LOGISTIC_A, B, GAMMA, SIGMA, Q, TAU, SHARE, SPREAD, WEIGHT, POWER, RHO, DRIFT),
    *(SYNCHRONY, COMMON),
)
for _kind in KINDS:
    if not _kind.at_boundary and _kind.fold not in (OPEN, CURVE):
        raise ValueError(f"the kind {_kind.symbol} has a boundary, so needs `at_boundary`")
# The first kind of each block, which speaks for it.
BLOCKS = {kind.block: next(k for k in KINDS if k.block == kind.block) for kind in KINDS}


def _named(name: str) -> Kind:
    return next(kind for kind in (*KINDS, BETWEEN, EFFECT) if kind.name() == name)


class Parameter(NamedTuple):
    """One of a study's parameters, other than an effect."""

    kind: Kind
    about: tuple[str, ...]
    offset: float
    # In brackets, the population or group whose own it is.
    whose: str = ""

    @property
    def name(self) -> str:
        return self.kind.name(*self.about) + self.whose

    @property
    def natural_name(self) -> str:
        return "_".join(filter(None, [self.kind.symbol, *self.about])) + self.whose

    def natural(self, value: float) -> float:
        """For a share, `value` is its logit against all the other destinations together."""
        return self.kind.scale.natural(value)


def parameters_by_block(units: Units) -> dict[str, list[Parameter]]:
    found: dict[str, list[Parameter]] = {}
    for kind in KINDS:
        own = found.setdefault(kind.block, [])
        shared = bool(own)
        own += [Parameter(kind, *member) for member in kind.members(units)]
        if shared:
            own.sort(key=lambda parameter: units.study.stages.index(parameter.about[0]))
    return found
