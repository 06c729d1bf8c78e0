"""The table of a fit's parameters, for one population or for several."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from maunderderiso.lifecycle.fitted.knot_intervals import KnotInterval
from maunderderiso.lifecycle.fitting.precise_fit import Optimum
from maunderderiso.lifecycle.model import kinds
from maunderderiso.lifecycle.model.natural import share_names
from maunderderiso.lifecycle.model.prepared import Prepared
from maunderderiso.lifecycle.model.sharing import fixed_by_name, priors_by_name
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.optimize.uncertainty import Z95

NOT_CONVERGED = "the fit did not converge"


class ParameterTable(ABC):
    """All that is by position follows θ."""

    prepared: Prepared
    spec: Spec
    optimum: Optimum
    converged: bool

    @property
    @abstractmethod
    def names(self) -> list[str]: ...

    @property
    @abstractmethod
    def described(self) -> Mapping[str, kinds.Parameter]: ...

    @property
    @abstractmethod
    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """Reported value = offset + scale · internal value."""

    @abstractmethod
    def boundaries(self) -> dict[str, float]:
        """The reported value of each parameter that is on a boundary."""

    @abstractmethod
    def inseparable(self) -> list[int]: ...

    @abstractmethod
    def _order(self) -> list[int]: ...

    @abstractmethod
    def _reported(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Estimates, their Jacobian, and which of them have a standard error."""

    @cached_property
    def knot_covariance(self) -> np.ndarray:
        return np.zeros((len(self.optimum.theta),) * 2)

    def knot_intervals(self, level: float = 0.95) -> dict[str, KnotInterval]:
        return {}

    def _further_rows(self) -> dict[str, tuple[object, ...]]:
        return {}

    def parameters(self) -> pd.DataFrame:
        return self._parameters.copy()

    @cached_property
    def _parameters(self) -> pd.DataFrame:
        estimates, jacobian, regular = self._reported()
        errors = self.optimum.standard_error(jacobian)
        errors = np.where(regular, np.hypot(errors, np.sqrt(np.diag(self.knot_covariance))), np.nan)
        names, boundaries, rows = self.names, self.boundaries(), dict[str, tuple[object, ...]]()
        inseparable, priors = self.inseparable(), priors_by_name(self.prepared, self.spec)
        fixed = fixed_by_name(self.prepared, self.spec)
        for i in self._order():
            name, estimate, se, note = names[i], estimates[i], errors[i], ""
            own = self.described.get(name)
            if name in fixed:
                estimate, se, note = fixed[name], 0.0, "fixed"
            elif self.optimum.failure:
                note = NOT_CONVERGED
            elif name in boundaries:
                note = "at its boundary"
            elif i in inseparable:
                note = "not separately estimable"
            elif not regular[i]:
                note = "has no effect at this boundary" if np.isnan(estimate) else "grows with b"
            elif prior := priors.get(name):
                note = "prior: normal({:g}, {:g})".format(*prior)
            lower, upper = estimate - Z95 * se, estimate + Z95 * se
            if own and own.kind.fold is kinds.DEVIATION and self.converged and name in boundaries:
                # A standard deviation of zero still has an interval, on its own scale.
                spread = Z95 / np.sqrt(self.optimum.curvature[i])
                lower, upper = -np.inf, self.units[0][i] + np.log(spread)
            elif own and own.kind is kinds.BETWEEN and se > 1:
                # So near zero, an interval of its logarithm would run to absurd sizes.
                lower, upper = -np.inf, estimate + np.log1p(Z95 * se)
            natural, label = [estimate, lower, upper], name
            if own:
                if own.kind is kinds.SHARE:
                    natural = self._share(name, estimates, jacobian)
                middle, *ends = map(own.natural, natural)
                natural, label = [middle, *sorted(ends)], own.natural_name
            rows[name] = (estimate, se, lower, upper, label, *natural, note)
        rows |= self._further_rows()
        columns = ["estimate", "se", "lower", "upper", "natural_name", "natural"]
        columns += ["natural_lower", "natural_upper", "note"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="parameter"), columns)

    def covariance(self) -> pd.DataFrame:
        _, jacobian, regular = self._reported()
        kept, names = [i for i in self._order() if regular[i]], self.names
        matrix = jacobian[:, kept].T @ self.optimum.covariance @ jacobian[:, kept]
        matrix += self.knot_covariance[np.ix_(kept, kept)]
        labels = pd.Index([names[i] for i in kept], name="parameter")
        return pd.DataFrame(0.5 * (matrix + matrix.T), labels, labels.rename(None))

    def rivals(self, name: str) -> list[int]:
        """The other shares of a share's split."""
        names, whose = self.names, self.described[name].whose
        splits = ([own + whose for own in split] for split in share_names(self.prepared))
        return [
            names.index(n if n in names else n.removesuffix(whose))
            for n in next(s for s in splits if name in s)
            if n != name
        ]

    def _share(self, name: str, estimates: np.ndarray, jacobian: np.ndarray) -> list[float]:
        """A share's logit against all the other destinations together, and its interval."""
        own, rivals = self.names.index(name), self.rivals(name)
        rest = np.logaddexp.reduce([0.0, *estimates[rivals]])
        slope = jacobian[:, own] - jacobian[:, rivals] @ np.exp(estimates[rivals] - rest)
        half = Z95 * self.optimum.standard_error(slope[:, None])[0]
        return [estimates[own] - rest + side for side in (0.0, -half, half)]
