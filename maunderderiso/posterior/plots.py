"""A picture of the chains."""

import numpy as np
from matplotlib.figure import Figure

from maunderderiso.posterior.result import Posterior
from maunderderiso.reporting import canvas

_MOST_SHOWN = 24


@canvas.styled
def chains(posterior: Posterior) -> Figure:
    """Each chain's histogram of each parameter. Of many, those with the largest R̂ are shown."""
    draws, table = posterior.draws, posterior.parameters
    names = table.index[table.index.isin(table.nlargest(_MOST_SHOWN, "r_hat").index)]
    figure, axes = canvas.panels(
        len(names), 3, 0.8, converged=posterior.converged, left=0.3, gap=0.3, below=0.3
    )
    for name, panel in zip(names, axes, strict=True):
        edges = np.linspace(draws[name].quantile(0.001), draws[name].quantile(0.999), 26)
        panel.axvspan(table["lower"][name], table["upper"][name], color="#eeeeee", lw=0)
        for number, (_, own) in enumerate(draws[name].groupby("chain")):
            panel.stairs(np.histogram(own, edges)[0], edges, color=canvas.colour(number))
        panel.set(title=canvas.short(name), yticks=[])
        panel.spines["left"].set_visible(False)
    return figure


def for_report(posterior: Posterior) -> list[tuple[Figure, str]]:
    caption = "Each chain's draws, with the 95% interval shaded. The chains should look alike."
    return [(chains(posterior), caption)]
