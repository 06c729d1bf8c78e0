"""`sample`, and what the draws of any model offer: their verdict, summaries, export and saving."""

import importlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from maunderderiso.compute.resources import Resources
from maunderderiso.compute.streams import count, generator
from maunderderiso.errors import StudyError, listing
from maunderderiso.posterior import nuts
from maunderderiso.posterior.nuts import Chains
from maunderderiso.posterior.target import Coordinates, Form, Target
from maunderderiso.reporting.archives import Record
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.folder import class_named
from maunderderiso.reporting.names import apart
from maunderderiso.reporting.result import Result, kind_of, record_of, restore, source_of
from maunderderiso.tables import limits, settings

# R̂ and the effective size follow Vehtari and others (2021). The share of divergent draws that is
# allowed is a tenth of an interval's 2.5% tail.
_LARGEST_R_HAT, _FEWEST_EFFECTIVE, _MOST_DIVERGING = 1.01, 400, 0.0025
_MIXING = ["ess", "ess_tail", "r_hat"]
_DRAW_AXES = ["chain", "draw"]
_SURVEYS = "surveys.posterior.SurveyPosterior"
# The class of posterior for each kind of fit.
_CLASSES = {
    "fit": "lifecycle.analysis.uncertainty.posterior.LifeCyclePosterior",
    "competing_risks": "entrainment.risks.posterior.RisksPosterior",
    "facility_counts": "entrainment.facilities.posterior.FacilityPosterior",
    **dict.fromkeys(
        ("occupancy", "dynamic_occupancy", "multistate_occupancy", "n_mixture"), _SURVEYS
    ),
    "regional_abundance": "surveys.posterior.RegionalPosterior",
    "marginal": "posterior.marginal.MarginalPosterior",
}


class Drawn(NamedTuple):
    """`priors` has each free parameter's in words. `failure` is a model's own objection."""

    chains: Chains
    seed: int
    priors: Mapping[str, str]
    cautions: Sequence[str]
    failure: str = ""


def quantiles(values: np.ndarray, name: str = "estimate") -> dict[str, np.ndarray]:
    """Columns for the median and the central 95% of draws, which are on the first axis."""
    prefix = "" if name in ("estimate", "median") else f"{name}_"
    found = np.quantile(values, [0.5, 0.025, 0.975], axis=0)
    return dict(zip((name, f"{prefix}lower", f"{prefix}upper"), found, strict=True))


class Posterior(Result):
    """Draws from a posterior, from `sample`. Print it for a summary with its verdict.

    Each model's has tables of its own as well, which are named as its fit's are. In those,
    `estimate` is the median, and `lower` and `upper` hold the central 95%.

    Attributes:
        fit: The fit that the chains started from.
    """

    _KIND, _TITLE, _PLOTS = "posterior", "Draws from the posterior", "posterior"

    def __init__(self, fit: Any, drawn: Drawn, mixing: np.ndarray | None = None) -> None:
        self.fit, self._drawn = fit, drawn
        self._theta = drawn.chains.theta.reshape(-1, drawn.chains.theta.shape[-1])
        self._values = self._reported()[list(drawn.priors)]
        by_chain = self._values.to_numpy().reshape(*drawn.chains.steps.shape, -1)
        self._mixing = nuts.mixing(by_chain) if mixing is None else mixing

    @classmethod
    def _start(cls, fit: Any, priors: Mapping[str, object]) -> Any:
        """The fit to start from, which may be one made again with these priors."""
        return fit

    @classmethod
    def _target(cls, fit: Any, priors: Mapping[str, object]) -> Target:
        raise NotImplementedError

    @classmethod
    def _objection(cls, fit: Any, theta: np.ndarray) -> str:
        """A reason of the model's own not to trust these draws."""
        return ""

    def _reported(self) -> pd.DataFrame:
        """A row for each draw, and a column for each of the fit's parameters."""
        raise NotImplementedError

    def _states(self) -> dict[str, tuple[np.ndarray, dict[str, Sequence[object]]]]:
        """Draws that involve the random effects, each with the labels of its other axes."""
        return {}

    def _generator(self) -> np.random.Generator:
        return generator(self._drawn.seed, 31)

    @property
    def draws(self) -> pd.DataFrame:
        """By chain and draw, every free parameter, on the scale of the fit's `parameters`."""
        index = pd.MultiIndex.from_product([range(n) for n in self._drawn.chains.steps.shape])
        return self._values.set_axis(index.set_names(_DRAW_AXES))

    @property
    def parameters(self) -> pd.DataFrame:
        """By name: median, 95% lower and upper, mean, sd, ess, ess_tail, r_hat and the prior."""
        values = self._values.to_numpy()
        columns = quantiles(values, "median")
        columns |= {"mean": values.mean(axis=0), "sd": values.std(axis=0, ddof=1)}
        columns |= dict(zip(_MIXING, self._mixing.T, strict=True))
        table = pd.DataFrame(columns, pd.Index(self._values.columns, name="parameter"))
        return table.assign(prior=list(self._drawn.priors.values()), converged=self.converged)

    @property
    def divergences(self) -> int:
        """How many draws came of a path that broke down, or met a point with no likelihood."""
        return int(self._drawn.chains.diverging.sum())

    @cached_property
    def _failures(self) -> list[str]:
        names, (bulk, tail, r_hat) = self._values.columns, self._mixing.T
        found = [self._drawn.failure] * bool(self._drawn.failure)
        if len(apart := names[~(r_hat <= _LARGEST_R_HAT)]):
            found.append(
                f"R̂ is over {_LARGEST_R_HAT} for {listing(apart, 6)}, so the chains disagree. Ask "
                "for more draws and a longer warmup"
            )
        if len(few := names[~(np.minimum(bulk, tail) >= _FEWEST_EFFECTIVE)]):
            found.append(
                f"the effective size is under {_FEWEST_EFFECTIVE} for {listing(few, 6)}. Ask for "
                "more draws"
            )
        if self.divergences > _MOST_DIVERGING * len(self._theta):
            found.append(
                f"{self.divergences:,} draws diverged, so part of the posterior may be missed. "
                "Give firmer priors, or raise acceptance if it is under 0.99"
            )
        return found

    @property
    def converged(self) -> bool:
        """Whether every R̂ is at most 1.01, every effective size at least 400, and at most one
        draw in 400 diverged.
        """
        return not self._failures

    @property
    def problems(self) -> list[str]:
        """Why the draws cannot be relied on, if they cannot; then other cautions."""
        found = [f"Not converged: {why}. Do not use these numbers." for why in self._failures]
        if self.divergences and self.converged:
            found.append(
                f"{self.divergences} of the draws diverged, which is unlikely to move an interval. "
                "To be sure, sample again with a higher acceptance."
            )
        return found + list(self._drawn.cautions)

    def to_arviz(self) -> Any:
        """The draws, the random effects and the sampler's statistics, for ArviZ's functions.

        A parameter keeps its name, and an axis or a random effect of the same name gains an
        underscore. ArviZ needs "chain" and "draw", so a parameter called either gains it instead.
        """
        try:
            arviz = importlib.import_module("arviz")
        except ImportError:
            raise StudyError("to_arviz needs ArviZ. Install it with: pip install arviz") from None
        chains, states = self._drawn.chains, self._states()
        flat = {str(name): own.to_numpy() for name, own in self._exported().items()}
        names = apart(states, [*flat, *_DRAW_AXES])
        flat |= {names[name]: values for name, (values, _) in states.items()}
        coords = {axis: list(own) for _, axes in states.values() for axis, own in axes.items()}
        axis_names = apart(coords, flat)
        shaped = {
            name: np.reshape(values, (*chains.steps.shape, *values.shape[1:]))
            for name, values in flat.items()
        }
        stats = {"diverging": chains.diverging, "n_steps": chains.steps, "energy": chains.energy}
        groups = {"posterior": shaped, "sample_stats": stats}
        labels = {
            "coords": {axis_names[axis]: own for axis, own in coords.items()},
            "dims": {names[n]: [axis_names[a] for a in axes] for n, (_, axes) in states.items()},
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(groups, **labels)

    def _exported(self) -> pd.DataFrame:
        return self.draws.rename(columns=apart(self._values.columns, _DRAW_AXES))

    def _tables(self) -> dict[str, pd.DataFrame]:
        draws = self._exported().reset_index()
        return {"parameters": self.parameters.reset_index(), "draws": draws}

    def _parts(self) -> list[Part]:
        (chains, draws), (bulk, tail, r_hat) = self._drawn.chains.steps.shape, self._mixing.T
        table = self.parameters[["median", "lower", "upper", "sd", "ess", "r_hat", "prior"]]
        return [
            f"Posterior from {chains} chain{'s' * (chains > 1)} of {draws:,} draws\n"
            f"{'Converged' if self.converged else 'NOT CONVERGED'}. Largest R̂ {r_hat.max():.3f}, "
            f"smallest effective size {np.min([bulk, tail]):.0f}, divergences {self.divergences}",
            self.problems,
            table.assign(ess=table["ess"].round().astype("Int64")).reset_index(),
        ]

    @property
    def _SOURCE(self) -> str:  # type: ignore[override]
        own = source_of(self.fit) if self.fit else ""
        return f"{own} The draws are from blackjax's No-U-Turn sampler.".strip()

    def _record(self) -> Record:
        drawn = self._drawn._replace(chains=self._drawn.chains._asdict())._asdict()  # type: ignore[arg-type]
        own = {"of": kind_of(self.fit), "fit": record_of(self.fit), "mixing": self._mixing}
        return own | drawn | {"parameters": self.parameters.reset_index()}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        kind = class_named(record["of"])
        fit = restore(kind, record["fit"] | {"software": record["software"]})
        chains = Chains(**{name: np.array(values) for name, values in record["chains"].items()})
        drawn = Drawn(chains, *(record[name] for name in Drawn._fields[1:]))
        loaded: Self = _class_for(fit)(fit, drawn, np.array(record["mixing"], float))
        # The saved table of parameters must match the one rebuilt from the saved draws.
        if not np.allclose(loaded.parameters["median"], record["parameters"]["median"], 1e-5, 1e-8):
            raise ValueError("its table of parameters is not that of its draws")
        loaded._restore(record)
        return loaded

    def _restore(self, record: Record) -> None:
        """Take from a saved record what cannot be worked out again."""


P = TypeVar("P", bound=Posterior)


def require_mixed(posterior: P, place: str) -> P:
    if not posterior.converged:
        raise StudyError(f"{place} needs draws that converged. {posterior.problems[0]}")
    return posterior


def drawn_parameters(posterior: Posterior, place: str) -> np.ndarray:
    """The internal parameters, with a row for each draw."""
    return require_mixed(posterior, place)._theta


def _class_for(fit: object) -> Any:
    if not isinstance(fit, Result) or kind_of(fit) not in _CLASSES:
        raise StudyError(
            "sample: give a life-cycle fit such as result.best, or a fit from competing_risks, "
            f"facility_counts, a survey model or marginalize, not {type(fit).__name__}."
        )
    return class_named(kind_of(fit), _CLASSES)


def _prior_cautions(target: Target, coordinates: Coordinates, theta: np.ndarray) -> list[str]:
    values, form = coordinates.values_at(theta), coordinates.form
    scores = np.asarray(coordinates.scores(values))
    # As a share of the prior's own sd: a half-normal's is 0.6 of its scale, and a uniform's 1/√12.
    left = np.where(form >= Form.ANGLE, values.std(axis=0) * 12**0.5, scores.std(axis=0))
    left = left / np.where(np.isin(form, [Form.POSITIVE, Form.SQUARE]), 0.603, 1.0)
    chosen = np.array([unknown.default for unknown in target.unknowns])
    names, found = np.array([unknown.name for unknown in target.unknowns]), []
    for among, words in (
        (left > 0.8, "The data say little about {}, so the default prior leads."),
        (np.abs(scores.mean(axis=0)) > 2.5, "The data are far from the default prior of {}."),
    ):
        if (among & chosen).any():
            found.append(
                f"{words.format(listing(names[among & chosen], 6))} Give priors of your own."
            )
    return found


def sample(
    fit: Result,
    draws: int = 1000,
    *,
    priors: Mapping[str, Sequence[float]] | None = None,
    chains: int = 4,
    warmup: int = 300,
    acceptance: float = 0.85,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Draw from the posterior by the No-U-Turn sampler, with random effects integrated out.

    The random effects are then drawn given each draw, from their Laplace approximation.

    Args:
        fit: A converged fit of a life cycle, competing risks, facility counts, a survey model or
            `marginalize`. The chains start at its estimates, and run on its device.
        draws: How many to keep from each chain.
        priors: By the names in `fit.parameters`, a normal's (mean, sd); or, for a name that starts
            with `sigma_`, a gamma's (shape, rate). The others keep the priors that the fit had, or
            else get the defaults that the result's `parameters` lists.
        chains: How many chains to run.
        warmup: How many draws of each chain tune the sampler, and are not kept.
        acceptance: The rate that the step is tuned to. A higher one is slower, and diverges less.
        seed: The same seed gives the same draws.
        threads, progress: As for `fit_many`.
    """
    kind, resources = _class_for(fit), Resources(threads=threads, progress=progress)
    draws, chains = count(draws, "draws", 20), count(chains, "chains")
    warmup, seed = count(warmup, "warmup", 50), settings.whole_number(seed, "seed", 0)
    limits.require_at_most(draws * chains, limits.REPLICATES, "draws", "sample", "Ask for fewer.")
    if not 0.5 <= (acceptance := settings.number(acceptance, "acceptance")) < 1:
        raise StudyError(f"acceptance: give a rate from 0.5 to under 1, not {acceptance:g}.")
    start = kind._start(fit, stated := settings.mapping(priors, "priors"))
    if not start.converged:
        raise StudyError(f"sample needs a fit that converged. {start.problems[0]}")
    if not (target := kind._target(start, stated)).unknowns:
        raise StudyError("sample: every parameter is fixed, so there is nothing to draw.")
    made, coordinates = nuts.run_chains(target, draws, chains, warmup, acceptance, seed, resources)
    theta, words = np.concatenate(made.theta), {u.name: u.prior for u in target.unknowns}
    cautions = _prior_cautions(target, coordinates, theta)
    found: Posterior = kind(
        start, Drawn(made, seed, words, cautions, kind._objection(start, theta))
    )
    return found
