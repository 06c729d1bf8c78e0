"""A posterior in a report's words."""

from maunderderiso.posterior.result import Posterior
from maunderderiso.reporting.display import counted, ranged
from maunderderiso.reporting.result import source_of

_MOST_LISTED = 12


def findings(posterior: Posterior) -> list[str]:
    table = posterior.parameters[["median", "lower", "upper"]]
    listed = [f"{name} is {ranged(*row)}." for name, row in table.head(_MOST_LISTED).iterrows()]
    return [
        *listed,
        "These are medians, with the central 95% of the draws. The table of estimates has every "
        "parameter.",
    ]


def limits(posterior: Posterior) -> list[str]:
    return [
        "The results depend on the priors, which the table of estimates lists. Sample again with "
        "others to see how much."
    ]


def methods(posterior: Posterior) -> list[str]:
    chains, draws = posterior.draws.index.levshape  # type: ignore[attr-defined]
    return [
        source_of(posterior),
        f"We kept {counted(draws, 'draw')} from each of {counted(chains, 'chain')}, with the "
        "random effects integrated out. The largest R̂ was "
        f"{posterior.parameters['r_hat'].max():.3f}, and {counted(posterior.divergences, 'draw')} "
        "diverged.",
    ]
