"""The exact likelihood of any life cycle: on a grid for a plain chain, or else by Monte Carlo."""

from maunderderiso.compute.streams import generator
from maunderderiso.errors import StudyError
from maunderderiso.laplace import particles
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of, require_fit
from maunderderiso.lifecycle.fitted.grid_filter import converged_filter
from maunderderiso.lifecycle.model.engines import is_plain

_LARGEST_SE = 0.15


def sampled_error(fit: Fit) -> particles.Estimate:
    """The seed is fixed, so a fit always gets the same answer."""
    found = particles.laplace_error(*estimates_of(fit).at_mode(), generator(0))
    if not found.se <= _LARGEST_SE:
        raise StudyError(
            "The approximation's error could not be measured: its Monte Carlo error is above "
            f"{_LARGEST_SE}. The states may be far from normal given the data, so check the "
            "estimates with the simulation self-test."
        )
    return found


def exact_loglik(fit: Fit) -> float:
    """The log-likelihood at the fit's estimates, without the Laplace approximation.

    `fit.loglik` less this is the error of that approximation. A plain annual chain is integrated on
    a grid, and any other model by Monte Carlo with a fixed seed. `diagnose` gives the Monte Carlo
    error, and says whether precise data had to be blurred to measure it.

    Raises:
        StudyError: If finer grids do not agree within 0.002, or the Monte Carlo error is over 0.15.
    """
    if is_plain(estimates_of(require_fit(fit, "exact_loglik", converged=True)).layout):
        return converged_filter(fit).loglik
    return fit.loglik - sampled_error(fit).error
