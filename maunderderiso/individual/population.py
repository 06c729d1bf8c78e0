"""One run of the population, month by month, as a compiled program.

In a month, adults spawn where they are; then every fish moves, risks death at its present length,
and grows; and last the new larvae join. Most larvae die in their first month, when those from one
stratum are still identical, so that month is drawn as a count. Living young are kept at the front
of their arrays and worked through in chunks, so the cost follows their number, not the capacity.
"""

from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Float

from maunderderiso.compute.arrays import Array
from maunderderiso.individual import processes
from maunderderiso.individual.processes import ADULT, Moves, Stage, Values

MONTHS = (2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 1)
LAST_SPAWNING, VARIED_TEMPERATURE = 4, (7, 9)
_CHUNK = 512

ByMonth: TypeAlias = Float[Array, "*cohort_month"]
ByStratum: TypeAlias = Float[Array, "*cohort_month stratum"]


class Conditions(NamedTuple):
    """`exposure` is 1 where fish can be entrained."""

    days: ByMonth
    flow: ByStratum
    temperature: ByStratum
    temperature_sd: ByStratum
    secchi: ByStratum
    share: ByStratum
    exposure: ByStratum
    mortality: ByStratum
    density: Float[Array, "*cohort_month stratum prey"]
    absent: Float[Array, "*cohort_month stratum prey"]


class World(NamedTuple):
    """`affinity` is V/K."""

    conditions: Conditions
    affinity: Float[Array, "stage prey"]
    energy: Float[Array, "prey"]
    allowed: Moves


class Record(NamedTuple):
    """By (cohort, month). The young and their length are as the month ends; the shares that were
    entrained are of those at its start. `full` marks a month that outgrew the arrays.
    """

    young: ByMonth
    length: ByMonth
    young_entrained: ByMonth
    adults_entrained: ByMonth
    full: ByMonth


class _Fish(NamedTuple):
    weight: Array
    length: Array
    stratum: Array


class _Month(NamedTuple):
    """One month's conditions, and what follows from them for every fish alike."""

    number: Array
    now: Conditions
    moves: Array
    turbidity: Array
    feeding: Array
    energy: Array


class _State(NamedTuple):
    """`held` counts the young, and `larvae` each stratum's newborn, which are all like `larva`."""

    young: _Fish
    held: Array
    larvae: Array
    larva: _Fish
    adults: _Fish
    female: Array
    alive: Array


# The young, the next chunk of them, how many are kept, how many lost, and their summed length
_Carried: TypeAlias = tuple[_Fish, _Fish, Array, Array, Array]


def _choose(chances: Array, uniform: Array) -> Array:
    """The category that each uniform falls in, given cumulative chances on the last axis."""
    return jnp.sum(chances[..., :-1] < uniform[..., None], axis=-1, dtype=jnp.int32)


def _uniforms(key: Array, size: int) -> tuple[Array, Array]:
    """Two for each fish, from one 64-bit draw."""
    bits = random.bits(key, (size,), jnp.uint64)
    first, second = ((half.astype(jnp.uint32) + 0.5) / 2**32 for half in (bits, bits >> 32))
    return first.astype(float), second.astype(float)


def _live(
    p: Values,
    month: _Month,
    fish: _Fish,
    stage: Stage,
    noise: Array | float = 0.0,
    mature: Array | bool = False,
) -> tuple[_Fish, Array, Array]:
    """Fish after a month in their strata, and their chances of survival and of entrainment."""
    now, at = month.now, fish.stratum
    natural = processes.natural_mortality(p, fish.length, month.turbidity[at]) * now.mortality[at]
    entrainment = processes.entrainment_mortality(p, fish.length, now.flow[at]) * now.exposure[at]
    survival, entrained = processes.fates(p, natural, entrainment, now.days)
    temperature = now.temperature[at] + now.temperature_sd[at] * noise
    gain = processes.daily_gain(p, stage, fish.weight, temperature, month.feeding[stage, at])
    weight, length = processes.grow(
        p, fish.weight, fish.length, gain, month.energy[stage, at], now.days, mature
    )
    return _Fish(weight, length, at), survival * ~processes.starved(p, weight, length), entrained


def _adults(p: Values, month: _Month, state: _State, key: Array) -> tuple[_State, Array, Array]:
    """Spawn, move and live. Returns the eggs in each stratum, and the share entrained."""
    fish, now, keys, size = state.adults, month.now, random.split(key, 3), len(state.alive)
    mature = random.uniform(keys[0], (size,)) < processes.maturity(p, fish.length)
    noise = random.normal(keys[1], (size,))
    felt = now.temperature[fish.stratum] + now.temperature_sd[fish.stratum] * noise
    spawning = state.alive & state.female & mature
    spawning &= (month.number < LAST_SPAWNING) | (felt < p.warmest_spawning)
    laid = spawning * processes.eggs(p, fish.weight, fish.length)
    eggs = laid @ jax.nn.one_hot(fish.stratum, len(now.share))
    to_move, to_live = _uniforms(keys[2], size)
    moved = fish._replace(stratum=_choose(jnp.cumsum(month.moves, axis=1)[fish.stratum], to_move))
    grown, survival, entrained = _live(p, month, moved, ADULT, mature=mature)
    share = jnp.sum(jnp.where(state.alive, entrained, 0.0)) / jnp.sum(state.alive)
    alive = state.alive & (to_live < survival)
    grown = jax.tree.map(partial(jnp.where, alive), grown, fish)
    return state._replace(adults=grown, alive=alive), jnp.round(eggs), share


def _write(young: _Fish, chunk: _Fish, start: Array) -> _Fish:
    return jax.tree.map(lambda a, new: lax.dynamic_update_slice(a, new, (start,)), young, chunk)


def _young(p: Values, month: _Month, state: _State, key: Array) -> tuple[_State, Array, Array]:
    """Move and live. Returns the expected number entrained, and the survivors' summed length."""
    cumulative, place = jnp.cumsum(month.moves, axis=1), jnp.arange(_CHUNK)
    varied = (month.number >= VARIED_TEMPERATURE[0]) & (month.number <= VARIED_TEMPERATURE[1])

    def chunk(number: Array, carry: _Carried) -> _Carried:
        young, fish, kept, lost, length = carry
        keys = random.split(random.fold_in(key, number))
        real = number * _CHUNK + place < state.held
        to_move, to_live = _uniforms(keys[0], _CHUNK)
        noise = lax.cond(
            varied, lambda: random.normal(keys[1], (_CHUNK,)), lambda: jnp.zeros(_CHUNK)
        )
        fish = fish._replace(stratum=_choose(cumulative[fish.stratum], to_move))
        stage = processes.young_stage(p, fish.length)
        fish, survival, entrained = _live(p, month, fish, stage, noise)
        lives = real & (to_live < survival)
        target = jnp.where(lives, jnp.cumsum(lives) - 1, _CHUNK)
        order = jnp.zeros(_CHUNK, int).at[target].set(place, mode="drop")
        young = _write(young, jax.tree.map(lambda a: a[order], fish), kept)
        lost += jnp.sum(jnp.where(real, entrained, 0.0))
        length += jnp.sum(jnp.where(lives, fish.length, 0.0))
        return young, read(young, number + 1), kept + jnp.sum(lives), lost, length

    def read(young: _Fish, number: Array | int) -> _Fish:
        # Reading a chunk after the write before it lets XLA update the arrays in place.
        return jax.tree.map(lambda a: lax.dynamic_slice(a, (number * _CHUNK,), (_CHUNK,)), young)

    start = (state.young, read(state.young, 0), 0 * state.held, jnp.zeros(()), jnp.zeros(()))
    young, _, count, lost, length = lax.fori_loop(0, -(-state.held // _CHUNK), chunk, start)
    return state._replace(young=young, held=count), lost, length


def _first_month(
    p: Values, month: _Month, state: _State, key: Array, capacity: int
) -> tuple[_State, Array, Array, Array]:
    """Last month's larvae become individuals. Returns as `_young`, and whether they overflow."""
    strata, (counting, placing) = len(state.larvae), random.split(key)
    larva = _Fish(
        state.larva.weight[:, None], state.larva.length[:, None], jnp.arange(strata)[None]
    )
    grown, survival, entrained = _live(p, month, larva, processes.young_stage(p, larva.length))
    reach = jnp.cumsum(month.moves * survival, axis=1)
    ends = jnp.cumsum(random.binomial(counting, state.larvae, reach[:, -1])).astype(int)
    full = state.held + ends[-1] > capacity
    total = jnp.where(full, 0, ends[-1])

    def chunk(number: Array, carry: tuple[_Fish, Array]) -> tuple[_Fish, Array]:
        place = number * _CHUNK + jnp.arange(_CHUNK)
        born = _choose(ends, place + 1)
        uniform = _uniforms(random.fold_in(placing, number), _CHUNK)[0]
        at = _choose(reach[born], uniform * reach[born, -1])
        fish = _Fish(grown.weight[born, at], grown.length[born, at], at)
        length = carry[1] + jnp.sum(jnp.where(place < total, fish.length, 0.0))
        return _write(carry[0], fish, state.held + number * _CHUNK), length

    young, length = lax.fori_loop(0, -(-total // _CHUNK), chunk, (state.young, jnp.zeros(())))
    lost = state.larvae @ jnp.sum(month.moves * entrained, axis=1)
    return state._replace(young=young, held=state.held + total), lost, length, full


@dataclass(frozen=True)
class Population:
    super_adults: int
    capacity: int

    def _month(
        self, p: Values, world: World, state: _State, row: tuple[Array, Array, Conditions]
    ) -> tuple[_State, Record]:
        number, key, now = row
        keys, before = random.split(key, 5), state.held + state.larvae.sum()
        # One draw for each kind of prey serves every stratum, and every scenario.
        present = random.uniform(keys[0], world.energy.shape) >= now.absent
        feeding, energy = processes.diet(
            now.density * present, world.affinity[:, None], world.energy
        )
        turbidity = processes.turbidity_effect(p, now.secchi)
        moves = processes.movement(p, now.share, world.allowed)
        month = _Month(number, now, moves, turbidity, feeding * turbidity, energy)

        spawning = (number > 1) & (number <= LAST_SPAWNING)
        state, eggs, adults_lost = _adults(
            p, month, state._replace(alive=state.alive & spawning), keys[1]
        )
        state, lost, length = _young(p, month, state, keys[2])
        state, more_lost, more_length, full = _first_month(p, month, state, keys[3], self.capacity)
        larvae = random.binomial(keys[4], eggs, processes.egg_survival(p, now.temperature))
        larva = _Fish(*processes.larva(p, now.temperature), state.larva.stratum)
        after = state.held + larvae.sum()
        length += more_length + larvae @ larva.length
        record = Record(after, length / after, (lost + more_lost) / before, adults_lost, full)
        return state._replace(larvae=larvae, larva=larva), record

    def _year(
        self, p: Values, world: World, state: _State, row: tuple[Array, Array]
    ) -> tuple[_State, Record]:
        cohort, key = row
        keys, size = random.split(key, 14), (self.super_adults,)
        state = state._replace(female=random.uniform(keys[12], size) < p.female_share)
        rows = (jnp.array(MONTHS), keys[:12], jax.tree.map(lambda a: a[cohort], world.conditions))
        state, record = lax.scan(partial(self._month, p, world), state, rows)
        # January's survivors are resampled to the same number of adults each year.
        chosen = (random.uniform(keys[13], size) * state.held).astype(int)
        adults = jax.tree.map(lambda a: a[chosen], state.young)
        alive = jnp.full(size, state.held > 0)
        return state._replace(adults=adults, alive=alive, held=0 * state.held), record

    def run(
        self, parameters: dict[str, Array], world: World, cohorts: Array, seed: Array, run: Array
    ) -> Record:
        """`cohorts` lists the positions of the years to live through, the burn-in first."""
        p, strata, size = SimpleNamespace(**parameters), len(world.allowed), (self.super_adults,)
        keys = random.split(random.fold_in(random.key(seed, impl="threefry2x32"), run), 3)
        mean, sd = p.first_log_weight
        weight = jnp.exp(mean + sd * random.normal(keys[0], size))
        # Equation 10
        stratum = _choose(jnp.cumsum(world.conditions.share[0, 0]), random.uniform(keys[1], size))

        def unused(slots: int) -> _Fish:
            return _Fish(jnp.ones(slots), jnp.ones(slots), jnp.zeros(slots, jnp.int32))

        state = _State(
            unused(self.capacity + 2 * _CHUNK),
            jnp.zeros((), int),
            jnp.zeros(strata),
            unused(strata),
            _Fish(weight, processes.length_at(p, weight), stratum),
            jnp.ones(size, bool),
            jnp.ones(size, bool),
        )
        years = jax.vmap(partial(random.fold_in, keys[2]))(jnp.arange(len(cohorts)))
        return lax.scan(partial(self._year, p, world), state, (cohorts, years))[1]

    def __call__(
        self, parameters: dict[str, Array], world: World, cohorts: Array, seed: Array, runs: Array
    ) -> Record:
        """Several runs together. One alone is not batched, so that its loops stop when it does."""
        one = partial(self.run, parameters, world, cohorts, seed)
        if len(runs) == 1:
            return jax.tree.map(lambda a: a[None], one(runs[0]))
        return jax.vmap(one)(runs)
