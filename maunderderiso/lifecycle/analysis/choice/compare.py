"""Comparing fits of the same data by AICc."""

from collections.abc import Iterable, Mapping

import pandas as pd

from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.study.processes import Processes
from maunderderiso.lifecycle.study.scenarios import density_label
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.lifecycle.study.surveys import form_of
from selection.criteria import akaike_weights

UNLIKE_ERRORS = "Laplace's error differs between these error forms: compare their exact_loglik"


def compare(*fits: Fit | Iterable[Fit] | Mapping[str, Fit]) -> pd.DataFrame:
    """AICc differences and weights of several fits, given one by one, as a list or by name.

    A fit that did not converge is listed, and has no weight.

    Raises:
        StudyError: If the fits are of different observations, whose likelihoods do not compare.
    """
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Iterable) else fits
    named = dict(given.items() if isinstance(given, Mapping) else enumerate(given))
    checked = {name: fit for name, fit in named.items() if isinstance(fit, Fit)}
    if not named or len(checked) < len(named):
        raise StudyError(
            "compare: give fits, as fit returns them: compare(a, b) or compare([a, b])."
        )
    (first_name, first), *others = checked.items()
    for name, fit in others:
        if fit.approximation != first.approximation:
            raise StudyError(
                f"compare: fit {first_name} used the {first.approximation} approximation and fit "
                f"{name} the {fit.approximation} one, and their likelihoods cannot be ranked "
                'together. Fit both to study.replace(approximation="gauss-newton").'
            )
        if contents_of(fit.study).fingerprint() != contents_of(first.study).fingerprint():
            raise StudyError(
                f"compare: fits {first_name} and {name} are of different "
                f"data ({first.n} and {fit.n} "
                "indices, not all the same), so their AICc values cannot be compared. Fit both "
                "models to one study."
            )
    rows = [
        (density_label(f.model.density), " ".join(f.effects), f.k, f.loglik, f.aicc, f.converged)
        for f in checked.values()
    ]
    columns = ["density", "effects", "k", "loglik", "aicc", "converged"]
    table = pd.DataFrame(rows, pd.Index(list(checked), name="model"), columns)
    for key in Processes._fields:
        if any(stages := [" ".join(getattr(fit.model, key)) for fit in checked.values()]):
            table.insert(list(table).index("k"), key, stages)
    if any(
        rules := [density_label(f.model.pooling) * bool(f.model.pooling) for f in checked.values()]
    ):
        table.insert(list(table).index("k"), "pooling", rules)
    table["delta_aicc"] = table["aicc"] - table["aicc"][table["converged"]].min()
    table["weight"] = akaike_weights(table["aicc"].tolist(), table["converged"].tolist())
    laws = {
        frozenset(form_of(s).distribution for s in f.study.surveys.values())
        for f in checked.values()
    }
    return table.assign(note=UNLIKE_ERRORS) if len(laws) > 1 else table
