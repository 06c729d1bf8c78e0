"""A rough steady state, which gives unobserved stages their units and a fit its start."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from maunderderiso.lifecycle.study.contents import Contents
from maunderderiso.lifecycle.study.surveys import ESTIMATE

# How much the balance of each stage, the data, and a vague guess count in the least squares.
_BALANCE, _DATA, _GUESS = 10.0, 3.0, 0.1
_STEPS, _NEGLIGIBLE = 40, -20.0


class Levels(NamedTuple):
    """Logarithms, in the study's own units."""

    stages: Float[np.ndarray, "stage"]
    flows: Float[np.ndarray, "link"]
    weights: Float[np.ndarray, "weighted"]


def rough_levels(study: Contents, ratios: np.ndarray | None = None) -> Levels:
    """The levels that come nearest to the surveys' means, the mean shares and a balance.

    `ratios` are each transition's log output for its input, as other populations have them.
    """
    graph, table = study.graph, study.abundances
    means = table.groupby(["survey", "stage"], as_index=False)[["index"]].mean().to_numpy().tolist()
    surveyed = [
        (name, study.stages.index(seen), np.log(mean)) for name, seen, mean in means if mean
    ]
    tagged = study.survivals.groupby(["survey", "stage"])["index"].mean().reset_index().to_numpy()
    given = [np.log(row[row > 0].mean()) if row.any() else 0.0 for row in study.amounts()]
    known = dict(zip(graph.inputs, given, strict=True))
    idle = {
        stage for stage, row in zip(graph.inputs, study.amounts(), strict=True) if not row.any()
    }
    free = [name for name, survey in study.surveys.items() if survey.catchability == ESTIMATE]
    counted = [
        ([study.stages.index(str(s)) for s in counts], np.log(counts.sum().to_numpy() + 0.5))
        for own, whole in zip(study.compositions, (study.whole or study).compositions, strict=True)
        for counts in [own if len(own) else whole]
    ]
    ends = np.cumsum([graph.size, len(graph.links), len(graph.weighted), len(free)])

    def residuals(vector: np.ndarray) -> np.ndarray:
        x, flows, weights, log_q, _ = np.split(vector, ends)
        found = [*(_GUESS * (weights + 0.7)), *(0.1 * _GUESS * log_q)]
        found += [_BALANCE * (x[stage] - level) for stage, level in known.items()]
        for stage in (stage for stage in range(graph.size) if stage not in known):
            parts = [flows[at] for at, link in enumerate(graph.links) if link.to == stage]
            whole = x[stage]
            for term in (term for term in graph.terms if term.total == stage):
                part = x[term.part] + _NEGLIGIBLE * (term.part in idle)
                if term.removes:
                    whole = np.logaddexp(whole, part)
                elif term.weight:
                    parts.append(np.log(term.weight) + part)
                else:
                    parts.append(weights[graph.weighted.index(term)] + part)
            found.append(_BALANCE * (whole - np.logaddexp.reduce(parts)))
        for at, name in enumerate(graph.leaving):
            strength = 1.0 if name in study.logistic else _GUESS
            strength, usual = (strength, -0.5) if ratios is None else (0.5, ratios[at])
            found.append(strength * (flows[at] - x[graph.links[at].source] - usual))
        for source, links, _ in graph.splits:
            own = flows[list(links)]
            found += [
                _BALANCE * (x[source] - np.logaddexp.reduce(own)),
                *(3 * _GUESS * (own - own.mean(axis=0))),
            ]
        seen = [(name, x[stage], mean) for name, stage, mean in surveyed]
        for name, stage, mean in tagged:
            at = graph.leaving.index(stage)
            seen += [(name, flows[at] - x[graph.links[at].source], np.log(mean))] if mean else []
        for name, level, mean in seen:
            q = study.surveys[name].catchability
            found.append(
                _DATA
                * (level + (log_q[free.index(name)] if isinstance(q, str) else np.log(q)) - mean)
            )
        for stages, totals in counted:
            excess = x[stages] - totals[:, None]
            found += list(_DATA * (excess - excess.mean(axis=0)))
        return np.array(found)

    vector = np.where(
        np.arange(ends[-1]) < ends[1], np.mean([m for *_, m in surveyed] or given or [0.0]), 0.0
    )
    nudges = np.eye(len(vector), len(vector) + 1, 1) * 1e-6
    for _ in range(_STEPS):
        values = residuals(vector[:, None] + nudges)
        slope = (values[:, 1:] - values[:, :1]) / 1e-6
        step = np.linalg.solve(slope.T @ slope + 1e-6 * np.eye(len(vector)), slope.T @ values[:, 0])
        vector = vector - step / max(1.0, np.abs(step).max() / 3)
        if np.abs(step).max() < 1e-2:
            break
    return Levels(*np.split(vector, ends)[:3])
