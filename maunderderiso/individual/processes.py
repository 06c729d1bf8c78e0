"""Smith's (2022) equations, with the corrections in docs/individual-methods.md.

Each is a pure, elementwise function, for NumPy or JAX. A stage is 0 to 3 for larvae, post-larvae,
juveniles and adults.
"""

from types import SimpleNamespace
from typing import TypeAlias

from jaxtyping import Bool, Float, Int

from maunderderiso.compute.arrays import Array, namespace

ADULT = 3

# The names of `Parameters`, holding arrays.
Values: TypeAlias = SimpleNamespace
# A value for each fish, or for each stratum.
Each: TypeAlias = Float[Array, "*each"]
ByPrey: TypeAlias = Float[Array, "*each prey"]
Moves: TypeAlias = Float[Array, "origin destination"]
Stage: TypeAlias = Int[Array, "*each"] | int


def _expit(x: Each) -> Each:
    return 1 / (1 + namespace(x).exp(-x))


def _power(x: Each, exponent: Each) -> Each:
    """XLA vectorises exp and log, but not pow."""
    xp = namespace(x, exponent)
    return xp.exp(exponent * xp.log(x))


def weight_at(p: Values, length: Each) -> Each:
    return p.length_weight[0] * _power(length, p.length_weight[1])


def length_at(p: Values, weight: Each) -> Each:
    """Equation 1."""
    return _power(weight / p.length_weight[0], 1 / p.length_weight[1])


def young_stage(p: Values, length: Each) -> Stage:
    return 1 * (length >= p.stage_lengths[0]) + 1 * (length >= p.stage_lengths[1])


def maturity(p: Values, length: Each) -> Each:
    """Equation 2."""
    return _expit(p.maturity[1] * (length - p.maturity[0]))


def eggs(p: Values, weight: Each, length: Each) -> Each:
    """Equation 4, for the length that the weight implies."""
    laid = p.fecundity[0] * _power(length_at(p, weight), p.fecundity[1])
    return laid * (length > p.shortest_spawner)


def egg_survival(p: Values, temperature: Each) -> Each:
    """Equations 5 to 7."""
    xp = namespace(temperature)
    hatching = _expit(p.hatching[0] + p.hatching[1] * temperature + p.hatching[2] * temperature**2)
    days = xp.maximum(p.yolk_days[0] + p.yolk_days[1] * temperature, 0)
    return hatching * xp.exp(-p.yolk_mortality * days)


def larva(p: Values, temperature: Each) -> tuple[Each, Each]:
    """Equations 8 and 9: weight and length at first feeding."""
    length = p.larval_length[0] + p.larval_length[1] * temperature
    return p.larval_length_weight[0] * _power(length, p.larval_length_weight[1]), length


def movement(p: Values, share: Each, allowed: Moves) -> Moves:
    """Equation 11.

    The authors draw each fish's chances from a Dirichlet with these as its mean, and then its
    stratum once. That is the same as drawing from the mean.
    """
    pull = namespace(share).maximum(share, p.least_share) * allowed
    return pull / pull.sum(axis=-1, keepdims=True)


def diet(density: ByPrey, affinity: ByPrey, energy: ByPrey) -> tuple[Each, Each]:
    """Equations 18 to 20: the share of maximum consumption, and the prey's energy density.

    `affinity` is V/K.
    """
    food = density * affinity
    total, eaten = food.sum(axis=-1), (food * energy).sum(axis=-1)
    mean = (food * energy**2).sum(axis=-1) / (eaten + (eaten == 0))
    return total / (1 + total), mean + energy.max() * (eaten == 0)


def temperature_effect(p: Values, stage: Stage, temperature: Each) -> Each:
    """Equations 22 and 23, which are logistic curves through two points each."""
    xp = namespace(temperature, p.cold)

    def limb(low: Each, high: Each, effect: Each) -> Each:
        start = xp.log(effect / (1 - effect))
        slope = (xp.log(0.98 / 0.02) - start) / (high - low)
        return _expit((start - slope * low)[stage] + slope[stage] * temperature)

    return limb(p.cold, p.cool, p.cold_effect) * limb(p.hot, p.warm, p.hot_effect)


def turbidity_effect(p: Values, secchi: Each) -> Each:
    """Equation 24."""
    cloudy = _expit(-p.secchi_response[1] * (secchi - p.secchi_response[0]))
    return p.turbidity_penalty + (1 - p.turbidity_penalty) * cloudy


def daily_gain(p: Values, stage: Stage, weight: Each, temperature: Each, feeding: Each) -> Each:
    """Equations 13 to 16, 20 and 21, in grams of prey for a gram of fish.

    `feeding` is the share of maximum consumption that prey and turbidity allow.
    """
    xp = namespace(weight, temperature)
    most = p.consumption[stage] * _power(weight, p.consumption_exponent[stage])
    assimilated = most * temperature_effect(p, stage, temperature) * feeding * (1 - p.egestion)
    respired = xp.exp(p.respiration_exponent * xp.log(weight) + p.respiration_warming * temperature)
    return assimilated * (1 - p.excretion - p.digestion) - p.respiration * respired


def grow(
    p: Values,
    weight: Each,
    length: Each,
    gain: Each,
    energy: Each,
    days: Each,
    mature: Array | bool,
) -> tuple[Each, Each]:
    """Equations 12 and 17. A fish never shortens, and one that would weigh nothing starves."""
    xp = namespace(weight, gain)
    change = days * gain * energy / p.fish_energy - p.spawning_loss * mature
    weight = weight * xp.maximum(1 + change, 1e-9)
    return weight, xp.maximum(length, length_at(p, weight))


def starved(p: Values, weight: Each, length: Each) -> Bool[Array, "*each"]:
    return weight <= p.starvation * weight_at(p, length)


def natural_mortality(p: Values, length: Each, turbidity: Each) -> Each:
    """Equation 27, daily, given `turbidity_effect`. It is highest in clear water."""
    a, b, c = p.mortality_at_length
    at_length = namespace(length).maximum(a + b * _power(length, c), 0)
    shelter = p.turbidity_shelter * (turbidity - p.turbidity_penalty)
    return p.mortality_multiplier * at_length * (1 - shelter)


def entrainment_mortality(p: Values, length: Each, flow: Each) -> Each:
    """The daily rate where and when fish are exposed, which rises as flow reverses."""
    xp = namespace(length, flow)
    full = xp.where(length < p.entrainment_length, p.entrainment_flow[0], p.entrainment_flow[1])
    return p.most_entrainment * xp.clip(flow / full, 0, 1)


def fates(p: Values, natural: Each, entrainment: Each, days: Each) -> tuple[Each, Each]:
    """Equation 25: the chances of surviving a month, and of being entrained in it."""
    xp, total = namespace(natural, entrainment), natural + entrainment
    survival = xp.exp(-days * total)
    return xp.minimum(survival, p.most_survival), (1 - survival) * entrainment / (total + 1e-300)
