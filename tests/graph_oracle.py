"""A life cycle as docs/life-cycles.md states it, sharing no code with the package.

It works in numbers of animals, with the reported parameters and one z for each destination. The
Laplace approximation uses a dense Hessian, taken by differences of complex-step gradients, and the
Gauss-Newton form a dense Jacobian.
"""

from collections import defaultdict

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import gammaln, log_ndtr

from tests.oracle import scaled_columns


def student_cost(z, below):
    """−log of SciPy's density or distribution function, with its slope for a complex step."""
    x = np.real(z)
    density, chance = stats.t.pdf(x, 4), stats.t.cdf(x, 4)
    value, slope = (chance, density / chance) if below else (density, -5 * x / (4 + x**2))
    return -np.log(value) - (z - x) * slope


def normal_cost(z, below):
    return -log_ndtr(z) if below else 0.5 * (z**2 + np.log(2 * np.pi))


class GraphOracle:
    """`keys` are the arguments that the study was made with, and state `initial_sd`."""

    def __init__(self, study, keys, model):
        self.study, self.model, self.step = study, model, keys.get("year_step", 1)
        self.transitions, self.splits, self.sums = (
            keys.get(key, {}) for key in ("transitions", "splits", "sums")
        )
        self.logistic, self.initial_sd = keys.get("logistic", ()), keys["initial_sd"]
        self.reach = {s: t.get("lag", 0) // self.step for s, t in self.transitions.items()}
        self.reach |= {s: max(t["to"].values()) // self.step for s, t in self.splits.items()}
        self.inputs = keys.get("inputs", {})
        self.covariates = keys["covariates"].set_index("year") if self.inputs else None
        self.gauss_newton = keys.get("approximation") == "gauss-newton"
        self.columns, self.indices = scaled_columns(study), study.indices
        self.effects = [e for e in study.candidates.itertuples() if e.name in model.effects]
        self.slots = defaultdict(lambda: len(self.slots))
        with np.errstate(invalid="ignore"):  # this run only numbers the errors
            self.logs(defaultdict(float), np.zeros(10_000))

    def _effects(self, p, t, timing, where, removed=()):
        own = (e for e in self.effects if e.timing == timing and e.name not in removed)
        field = "survey" if timing == "catchability" else "from_stage"
        return sum(p[e.name] * self.columns[e.name][t] for e in own if getattr(e, field) == where)

    def _curve(self, p, stage, t, n, removed, crowder):
        """The output for each animal that leaves."""
        before, after, capacity = (
            self._effects(p, t, timing, stage, removed)
            for timing in ("before", "after", "capacity")
        )
        if stage in self.logistic:
            a = 1 / (1 + np.exp(-p[f"logit_a_{stage}"]))
            g = 1 / (1 + np.exp(-p[f"logit_a_{stage}"] - before)) / a
        else:
            a, g = np.exp(p[f"log_a_{stage}"]), np.exp(before)
        form = self.model.density.get(stage)
        crowd = g * n if crowder is None else crowder
        crowd = np.exp(p[f"log_b_{stage}"] + capacity) * crowd if form else 0
        return a * g * np.exp(after) * (np.exp(-crowd) if form == "ricker" else 1 / (1 + crowd))

    def _abundance(self, p, n, t, stage, replace):
        if stage in self.inputs:
            name = self.inputs[stage]
            given = self.covariates[name][self.study.years[t]] if isinstance(name, str) else name
            return n[t, stage] + np.nan_to_num((replace or {}).get(name, given))
        total, taken = n[t, stage], 0
        for part, weight in self.sums.get(stage, {}).items():
            if weight == -1:
                taken = taken + n[t, part]
            elif weight == "estimate":
                total = total + n[t, part] * np.exp(p[f"log_weight_{stage}_{part}"])
            else:
                total = total + n[t, part] * weight
        if replace:
            taken = np.where(np.real(taken) < 0.99 * np.real(total), taken, 0.99 * total)
        return total - taken

    def drift(self, p, z, stage, t):
        if stage not in self.model.drifting:
            return 0
        steps = (z[self.slots["drift", year, stage]] for year in range(1, t + 1))
        return np.exp(p[f"log_drift_{stage}"]) * sum(steps, 0 * z[0])

    def logs(self, p, z, removed=(), shares=None, replace=None):
        """(year, stage, ...) log abundances, for errors z with any trailing axes."""
        return self._run(p, z, removed, shares, replace)[0]

    def _run(self, p, z, removed=(), shares=None, replace=None):
        """Also each transition's survival. An empty stage has 1e-300 animals."""
        stages, years = self.study.stages, len(self.study.years)
        n, w, survival = defaultdict(lambda: 0 * z[0]), {}, {}
        for t in range(-max(self.reach.values()), years):
            for s in stages:
                n[t, s] = self._abundance(p, n, t, s, replace) if t >= 0 else n[t, s]
                if s not in self.reach or t < -self.reach[s]:
                    continue
                if t < 0:
                    initial = p[f"log_initial_{s}" if f"log_initial_{s}" in p else "log_initial"]
                    out = np.exp(initial + self.initial_sd * z[self.slots["early", t, s]])
                elif s in self.transitions:
                    sigma, rho = np.exp(p[f"log_sigma_{s}"]), np.tanh(p.get(f"atanh_rho_{s}", 0))
                    new = z[self.slots["error", t, s]]
                    w[s] = rho * w[s] + np.sqrt(1 - rho**2) * new if t else new
                    crowder = n.get((t, self.transitions[s].get("crowded_by")))
                    survival[t, s] = self._curve(p, s, t, n[t, s], removed, crowder) * np.exp(
                        sigma * w[s] - sigma**2 / 2 + self.drift(p, z, s, t)
                    )
                    out = n[t, s] * survival[t, s]
                else:
                    out = n[t, s]
                if s in self.transitions:
                    key = t + self.reach[s], self.transitions[s]["to"]
                    n[key] = n[key] + out
                    continue
                odds = {
                    to: np.exp(p.get(f"logit_share_{s}_{to}", 0)) for to in self.splits[s]["to"]
                }
                for to in odds if self.splits[s].get("vary") else ():
                    odds[to] = odds[to] * np.exp(
                        np.exp(p[f"log_spread_{s}"]) * z[self.slots["z", t, s, to]]
                    )
                held = (shares or {}).get(s, {}) if t >= 0 else {}
                rest = (1 - sum(held.values())) / sum(v for to, v in odds.items() if to not in held)
                for to, lag in self.splits[s]["to"].items():
                    key = t + lag // self.step, to
                    n[key] = n[key] + out * held.get(to, odds[to] * rest)
        return np.log([[n[t, s] + 1e-300 for s in stages] for t in range(years)]), survival

    def _errors(self, p, x, survival):
        """For each index: its standardised error, the unit of that, and what kind it is."""
        study = self.study
        for year, stage, name, index, se in self.indices.fillna(0).to_numpy():
            t, survey = study.years.index(year), study.surveys[name]
            log_q = (
                p[f"log_q_{name}"]
                if survey.catchability == "estimate"
                else np.log(survey.catchability)
            )
            tau = np.exp(p[f"log_tau_{name}"]) if survey.extra_sd == "estimate" else survey.extra_sd
            tags = survey.measures == "survival"
            seen = np.log(survival[t, stage]) if tags else x[t, study.stages.index(stage)]
            mean = p.get(f"power_{name}", 1) * seen + log_q
            mean = mean + self._effects(p, t, "catchability", name)
            below, index = index == 0, index or survey.detection_limit
            if survey.error == "normal":
                v, error, jacobian = se**2 + tau**2, index - np.exp(mean), 1
            else:
                v, jacobian = np.log1p((se / index) ** 2) + tau**2, index
                error = np.log(index) - mean + v / 2 * (survey.error == "lognormal")
            yield error / np.sqrt(v), jacobian * np.sqrt(v), survey.error == "student", below

    def _samples(self, x):
        """For each row of counts: those, and the log shares."""
        study = self.study
        for table in study.compositions:
            for year, counts in table.set_index("year").iterrows():
                own = x[study.years.index(year), [study.stages.index(s) for s in counts.index]]
                yield counts.to_numpy(), own - np.log(np.exp(own).sum(axis=0))

    def joint(self, p, z):
        """−log of the joint density of the data and z."""
        x, survival = self._run(p, z)
        total = 0.5 * (z**2).sum(axis=0) + 0.5 * len(z) * np.log(2 * np.pi)
        for error, unit, student, below in self._errors(p, x, survival):
            cost = student_cost if student else normal_cost
            total = total + cost(error, below) + (0 if below else np.log(unit))
        for counts, log_p in self._samples(x):
            total = total - np.tensordot(counts, log_p, 1)
            total = total - gammaln(counts.sum() + 1) + gammaln(counts + 1).sum()
        return total

    def information(self, p, z):
        """I + JᵀWJ. A zero below a limit has the size of its own cost's curvature for its W."""
        x, survival = self._run(p, z[:, None] + 1e-9j * np.eye(len(z)))
        found = np.eye(len(z))
        for error, _, student, below in self._errors(p, x, survival):
            weight, law = (5 / 7, stats.t(4)) if student else (1, stats.norm)
            if below:
                around = error.real[0] + np.array([-1e-3, 0, 1e-3])
                weight = abs(law.logcdf(around) @ [1, -2, 1]) / 1e-6
            found += weight * np.outer(error.imag, error.imag) / 1e-18
        for counts, log_p in self._samples(x):
            found += counts.sum() * log_p.imag.T @ (np.exp(log_p.real) * log_p.imag) / 1e-18
        return found

    def slope(self, function, z):
        """(..., z) derivatives, for z with any trailing axes."""
        nudges = np.eye(len(z)).reshape(len(z), *[1] * (z.ndim - 1), len(z))
        return function(z[..., None] + 1e-9j * nudges).imag / 1e-9

    def solve(self, p, z=None):
        """The log-likelihood, the mode and the Hessian there, by damped Newton steps."""
        z = np.zeros(len(self.slots)) if z is None else z
        nudges = 1e-5 * np.hstack([0 * z[:, None], np.eye(len(z)), -np.eye(len(z))])
        for _ in range(100):
            gradient, *around = self.slope(lambda at: self.joint(p, at), z[:, None] + nudges)
            hessian = np.subtract(*np.split(np.array(around), 2)) / 2e-5
            values, vectors = np.linalg.eigh(hessian + hessian.T)
            step = vectors @ (vectors.T @ gradient / np.maximum(np.abs(values) / 2, 1e-2))
            if np.abs(step).max() < 1e-9:
                if self.gauss_newton:
                    values = 2 * np.linalg.eigvalsh(self.information(p, z))
                determinant = np.log(values / (4 * np.pi)).sum()
                return -self.joint(p, z) - 0.5 * determinant, z, hessian
            trials = z[:, None] - step[:, None] * 0.5 ** np.arange(8)
            with np.errstate(all="ignore"):
                z = trials[:, np.nanargmin(self.joint(p, trials) + 1e-9 * np.arange(8))]
        raise AssertionError("the oracle found no mode")


def random_study(seed, years=9):
    """The keys of a small life cycle of any shape, and a value for each of its parameters.

    Its data are a placeholder, to be simulated again from those values.
    """
    rng = np.random.default_rng(seed)
    step, stages = int(rng.choice([1, 1, 2])), [f"s{s}" for s in range(rng.integers(3, 6))]
    keys = {"transitions": {}, "splits": {}, "sums": {}, "initial_sd": float(rng.choice([0, 0.4]))}
    p = {}

    def lag(source, to):
        return step * int(rng.integers(0 if to > source else 1, 3))

    for at, s in enumerate(stages):
        following, other = (
            stages[(at + 1) % len(stages)],
            str(rng.choice(stages[at + 1 :] or stages)),
        )
        kind = (
            rng.choice(["transition", "split", "sum"]) if 0 < at < len(stages) - 1 else "transition"
        )
        if kind == "transition" or (kind == "split" and following == stages[-1]):
            keys["transitions"][s] = {"to": following, "lag": lag(s, following)}
            p |= {
                f"log_a_{s}": rng.normal(0.1, 0.1),
                f"log_sigma_{s}": np.log(rng.uniform(0.1, 0.4)),
            }
        elif kind == "split":
            to = {t: lag(s, t) for t in dict.fromkeys([following, other, stages[-1]])}
            keys["splits"][s] = {"to": to, "vary": bool(rng.random() < 0.7)}
            p |= {f"logit_share_{s}_{t}": rng.normal(0, 0.4) for t in list(to)[:-1]}
            p |= {f"log_spread_{s}": np.log(0.3)} if keys["splits"][s]["vary"] else {}
        else:
            keys["sums"][following] = {s: 0.8, stages[0]: "estimate"}
            p[f"log_weight_{following}_{stages[0]}"] = np.log(0.3)
    for s, way in (keys["transitions"] | keys["splits"]).items():
        if way.get("lag") or (s in keys["splits"] and max(way["to"].values())):
            p[f"log_initial_{s}"] = np.log(rng.uniform(700, 1400))
    first, last = stages[0], stages[-1]
    calendar = 2000 + step * np.arange(years)
    seen = [
        s
        for s in stages
        if s in (first, last)
        or rng.random() < 0.8
        or s in keys["transitions"]
        or any(s in t for t in keys["sums"].values())
    ]
    rows = [
        (y, s, s, 1000.0, 150.0)
        for y in calendar
        for s in seen
        if y in calendar[[0, -1]] or rng.random() < 0.8
    ]
    rows += [(y, last, "net", 50.0, np.nan) for y in calendar]
    net = {"catchability": "estimate", "power": "estimate", "detection_limit": 25.0}
    p |= {"log_q_net": np.log(0.2), "power_net": 0.8, "log_tau_net": np.log(0.3)}
    candidates = pd.DataFrame(
        {
            "name": ["e0", "e1", "e2"],
            "covariate": ["x0", "x1", "x2"],
            "from_stage": [first, last, last],
            "timing": [
                rng.choice(["before", "after"]),
                rng.choice(["before", "capacity"]),
                "catchability",
            ],
            "scaling": ["normalize", "none", "none"],
            "survey": ["", "", "net"],
        }
    )
    covariates = pd.DataFrame(rng.normal(0.5, 1, (years, 3)), columns=["x0", "x1", "x2"])
    p |= {
        "e0": 0.2,
        "e1": -0.2,
        "e2": 0.15,
        f"log_b_{last}": np.log(3e-4),
        f"atanh_rho_{first}": 0.5,
    }
    if rng.random() < 0.4:
        keys["logistic"], p[f"logit_a_{first}"] = [first], p.pop(f"log_a_{first}") + 1
    counts = pd.DataFrame({"year": calendar[1::2], first: 12.0, stages[1]: 19.5})
    keys |= {
        "stages": stages,
        "indices": pd.DataFrame(rows, columns=["year", "stage", "survey", "index", "se"]),
        "covariates": covariates.assign(year=calendar),
        "candidates": candidates,
        "compositions": None if stages[1] in keys["sums"] else counts,
        "surveys": {"net": net, first: {"error": rng.choice(["normal", "lognormal"])}},
        "error": "lognormal",
        "year_step": step,
    }
    model = {
        "density": {last: rng.choice(["ricker", "beverton-holt"])},
        "effects": ["e0", "e1", "e2"],
        "autocorrelated": [first],
    }
    return keys, model, p
