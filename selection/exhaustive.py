"""The best models over every subset of the candidates, by branch and bound.

A node stands for the subsets that hold all of its `included` effects and any of its `undecided`
ones. None of them can have a higher likelihood than the model with them all, even with every
coefficient held to its stated sign, and none has fewer parameters than the included alone.
Together those give a floor under their AICc.
"""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from selection.criteria import aicc
from selection.stepwise import stepwise
from selection.trials import Outcome, Pool, Request, Search, Trial

_NODES_PER_ROUND = 512
_SEEDS = 16
# Room for the optimiser's tolerance, in log-likelihood.
_SLACK = 1e-3
# A bound that prunes by less log-likelihood than this is fitted again from more starts.
_NARROW = 0.5


class Census(NamedTuple):
    """How one scenario's models were accounted for: each was either fitted or pruned."""

    scenario: str
    models: int
    fitted: int
    pruned: int
    bounds_fitted: int
    bounds_failed: int
    bounds_exceeded: int
    stepwise_fits: int
    stepwise_aicc: float
    best_aicc: float
    bounds_repaired: int


class _Node(NamedTuple):
    included: tuple[str, ...]
    undecided: tuple[str, ...]
    bound: float
    parent: Outcome | None
    above: "_Node | None" = None

    @property
    def everything(self) -> tuple[str, ...]:
        return self.included + self.undecided


def count_models(pool: Pool) -> int:
    """How many subsets respect the groups and the main effects."""
    clusters: list[set[str]] = []
    for name in pool.names:
        tied = {name, *pool.requires.get(name, ())} - set(pool.forced)
        tied |= {
            n for n in pool.names if name in pool.groups and pool.groups.get(n) == pool.groups[name]
        }
        clusters = [c for c in clusters if not c & tied] + [
            tied.union(*(c for c in clusters if c & tied))
        ]
    return math.prod(_count_cluster(pool, cluster) for cluster in clusters)


def _count_cluster(pool: Pool, cluster: set[str]) -> int:
    """Once the main effects are chosen, each group or lone effect is a free choice."""
    mains = sorted(cluster & {main for name in cluster for main in pool.requires.get(name, ())})
    total = 0
    for chosen in (c for size in range(len(mains) + 1) for c in combinations(mains, size)):
        open_to = [name for name in cluster.difference(mains) if pool.allows((*chosen, name))]
        choices = [pool.groups.get(name, (name,)) for name in open_to]
        total += pool.allows(chosen) * math.prod(
            1 + choices.count(choice) for choice in set(choices)
        )
    return total


def _narrowed(pool: Pool, node: _Node) -> _Node | None:
    """Without the effects that the included ones rule out, or None if it holds no model."""
    if not pool.groups and not pool.requires:
        return node
    held = (*pool.forced, *node.included)
    groups = [pool.groups[name] for name in held if name in pool.groups]
    undecided = [name for name in node.undecided if pool.groups.get(name) not in groups]
    available = {*held, *undecided}
    lacking = {name for name, mains in pool.requires.items() if not available.issuperset(mains)}
    if len(set(groups)) < len(groups) or lacking.intersection(held):
        return None
    return node._replace(undecided=tuple(name for name in undecided if name not in lacking))


class _Tree:
    def __init__(self, scenario: str, pool: Pool, n: int, base_k: int, within: float) -> None:
        self.scenario, self.pool, self.n, self.base_k, self.within = (
            scenario,
            pool,
            n,
            base_k,
            within,
        )
        self.trials: dict[frozenset[str], Trial] = {}
        self.best = math.inf
        self.fitted = self.failed = self.exceeded = self.repaired = 0
        self.raised: dict[tuple[tuple[str, ...], ...], float] = {}

    def could_matter(self, bound: float, effects: int) -> bool:
        floor = aicc(bound + _SLACK, self.base_k + effects, self.n)
        return floor <= self.best + self.within  # false too where AICc is undefined

    def fit_models(self, wanted: Sequence[tuple[tuple[str, ...], Outcome | None]]) -> Search[None]:
        new = {
            frozenset(e): Request(self.scenario, e, parent, thorough=True) for e, parent in wanted
        }
        new = {key: request for key, request in new.items() if key not in self.trials}
        outcomes = yield list(new.values())
        for (key, request), outcome in zip(new.items(), outcomes, strict=True):
            trial = self.trials[key] = Trial.judged(request, 1, outcome, outcome.wrong_signs)
            self.best = self.best if trial.reason else min(self.best, outcome.aicc)

    def bounded(self, node: _Node, outcome: Outcome) -> _Node:
        """A node with its own bound. A failed fit leaves it the bound that it inherited."""
        self.fitted += 1
        if not outcome.converged:
            self.failed += 1
            return node
        return node._replace(bound=outcome.loglik, parent=outcome)

    def bound_request(
        self, effects: tuple[str, ...], parent: Outcome | None, thorough: bool = False
    ) -> Request:
        return Request(self.scenario, effects, parent, thorough or not parent, bound=True)

    def expand(self, nodes: Sequence[_Node]) -> Search[list[_Node]]:
        """Split each node by the first of its undecided effects that a subset leaves out."""
        splits, requests, whole = [], [], []
        for node in nodes:
            size, everything = len(node.included), node.everything
            # The child that leaves out the j-th effect holds the j before it, so most are pruned.
            split = [
                n for j, n in enumerate(node.undecided) if self.could_matter(node.bound, size + j)
            ]
            # Leaving out an effect that is at zero changes nothing, and needs no fit.
            missed = [name for name in split if not (node.parent and name in node.parent.idle)]
            splits.append((split, missed))
            for left_out in missed:
                rest = tuple(name for name in everything if name != left_out)
                requests.append(self.bound_request(rest, node.parent))
            if self.could_matter(node.bound, len(everything)) and self.pool.allows(everything):
                whole.append((everything, node.parent))
        outcomes = iter((yield requests))
        yield from self.fit_models(whole)
        children, beaten = [], []
        for node, (split, missed) in zip(nodes, splits, strict=True):
            without = dict.fromkeys(split, node)
            without |= {name: self.bounded(node, next(outcomes)) for name in missed}
            below = [child.parent for child in without.values() if child is not node]
            trial = self.trials.get(frozenset(node.everything))
            below += [trial.outcome] if trial and not trial.reason else []
            beaten += [(node, outcome) for outcome in below if outcome]
            # The most useful effect is left out first, so the largest child has the lowest bound.
            order = (
                *sorted(split, key=lambda name: without[name].bound),
                *node.undecided[len(split) :],
            )
            for j, name in enumerate(order[: len(split)]):
                child = _Node(node.included + order[:j], order[j + 1 :], *without[name][2:4], node)
                children.append(_narrowed(self.pool, child))
        confirmed = yield from self.confirm([child for child in children if child], beaten)
        return confirmed + (yield from self.repair(beaten))

    def confirm(
        self, nodes: list[_Node], beaten: list[tuple[_Node, Outcome]]
    ) -> Search[list[_Node]]:
        """The nodes that are not pruned, after refitting the bounds that only just prune."""
        kept = [node for node in nodes if self.could_matter(node.bound, len(node.included))]
        narrow = [
            node
            for node in nodes
            if self.could_matter(node.bound + _NARROW, len(node.included))
            and not self.could_matter(node.bound, len(node.included))
        ]
        outcomes = yield [self.bound_request(node.everything, node.parent, True) for node in narrow]
        for node, outcome in zip(narrow, outcomes, strict=True):
            again = self.bounded(node, outcome)
            if again.bound > node.bound + _SLACK and node.above:
                beaten.append((node.above, outcome))
                kept += [again] * self.could_matter(again.bound, len(again.included))
        return kept

    def repair(self, below: Sequence[tuple[_Node, Outcome]]) -> Search[list[_Node]]:
        """A bound that a fit beneath it beats was a local optimum, so its branch is searched again.

        It is first refitted from the fit that beat it.
        """
        wanted: dict[tuple[tuple[str, ...], ...], tuple[_Node, Outcome]] = {}
        for lowest, outcome in below:
            node: _Node | None = lowest
            highest = None
            while (
                node
                and outcome.loglik > max(node.bound, self.raised.get(node[:2], -math.inf)) + _SLACK
            ):
                self.raised[node[:2]], highest, node = outcome.loglik, node, node.above
            if highest:
                wanted[highest[:2]] = highest, outcome
        outcomes = yield [self.bound_request(n.everything, o, True) for n, o in wanted.values()]
        again = []
        for (beaten, by), outcome in zip(wanted.values(), outcomes, strict=True):
            refitted = self.bounded(beaten, outcome)
            if refitted.bound + _SLACK < by.loglik:
                self.exceeded += 1
                refitted = beaten._replace(bound=by.loglik, parent=by._replace(idle=frozenset()))
            else:
                self.repaired += 1
            again.append(refitted)
        if higher := [(n.above, n.parent) for n in again if n.above and n.parent]:
            again += yield from self.repair(higher)
        return again


def exhaustive(
    scenario: str, pool: Pool, n: int, within: float
) -> Search[tuple[list[Trial], Census]]:
    """Every admissible model within `within` AICc of the best is among the trials returned.

    That assumes that each bounding fit that converged found its global optimum, unless a fit
    beneath it shows otherwise.
    """
    # A good model in hand from the outset lets the first branches be pruned.
    path = yield from stepwise(scenario, pool, 4.0, None)
    tree = _Tree(scenario, pool, n, path.trials[0].outcome.k, within)
    signed = [t for t in path.trials if not t.reason and not t.outcome.wrong_signs]
    seeds = sorted(signed, key=lambda trial: trial.outcome.aicc)[:_SEEDS]
    yield from tree.fit_models([((), None), *((seed.effects, seed.outcome) for seed in seeds)])

    (outcome,) = yield [tree.bound_request(pool.names, None)]
    root = _narrowed(pool, tree.bounded(_Node((), pool.names, math.inf, None), outcome))
    stack = [root] if root else []
    while stack:
        nodes, stack = stack[-_NODES_PER_ROUND:], stack[:-_NODES_PER_ROUND]
        stack += yield from tree.expand(nodes)

    models, fitted = count_models(pool), len(tree.trials)
    census = Census(
        scenario=scenario,
        models=models,
        fitted=fitted,
        pruned=models - fitted,
        bounds_fitted=tree.fitted,
        bounds_failed=tree.failed,
        bounds_exceeded=tree.exceeded,
        stepwise_fits=len(path.trials),
        stepwise_aicc=seeds[0].outcome.aicc if seeds else math.nan,
        best_aicc=tree.best if math.isfinite(tree.best) else math.nan,
        bounds_repaired=tree.repaired,
    )
    return list(tree.trials.values()), census
