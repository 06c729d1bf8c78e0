"""The works that a report's methods may cite, and the versions that it names."""

import re
from collections.abc import Mapping

from maunderderiso.errors import listing

# By the authors and year, as a methods paragraph names them.
_WORKS = {
    ("Burnham and Anderson", "2002"): "Burnham, K.P., and Anderson, D.R. 2002. Model selection and "
    "multimodel inference: a practical information-theoretic approach. 2nd edition. Springer, "
    "New York.",
    ("Deriso", "2011"): "Deriso, R.B. 2011. Declaration of 28 January 2011, on salvage and take "
    "limits of delta smelt.",
    ("Fleishman et al.", "undated"): "Fleishman, E., Hendrix, N., Deriso, R., Grimaldo, L., "
    "Maunder, M., and Waples, R. Undated. Characterization of relations between autumn outflow and "
    "survival, recruitment, and habitat quality for delta smelt (Hypomesus transpacificus). "
    "Proposal, Collaborative Adaptive Management Team Work Element 3-1-3.",
    ("Maunder and Deriso", "2011"): "Maunder, M.N., and Deriso, R.B. 2011. A state-space "
    "multistage life cycle model to evaluate population impacts in the presence of density "
    "dependence: illustrated with application to delta smelt. Can. J. Fish. Aquat. Sci. 68: "
    "1285–1306.",
    ("Smith", "2019"): "Smith, W.E. 2019. Integration of transport, survival, and sampling "
    "efficiency in a model of South Delta entrainment. San Francisco Estuary and Watershed Science "
    "17(4). doi:10.15447/sfews.2019v17iss4art4.",
    ("Smith", "2022"): "Smith, W. 2022. A delta smelt individual-based life cycle model in the R "
    "statistical environment. Report of 15 July 2022.",
    ("Smith et al.", "2021"): "Smith, W.E., Polansky, L., and Nobriga, M.L. 2021. Disentangling "
    "risks to an endangered fish: using a state-space life cycle model to separate natural "
    "mortality from anthropogenic losses. Can. J. Fish. Aquat. Sci. doi:10.1139/cjfas-2020-0251.",
    ("Westfall and Young", "1993"): "Westfall, P.H., and Young, S.S. 1993. Resampling-based "
    "multiple testing: examples and methods for p-value adjustment. Wiley, New York.",
}
_SPELT = {"jax": "JAX", "numpy": "NumPy"}


def cited_in(text: str) -> list[str]:
    bare = text.replace("(", "")
    return [work for key, work in _WORKS.items() if re.search(f"(?<!and ){' '.join(key)}", bare)]


def versions(software: Mapping[str, str]) -> str:
    (ours, *others) = (f"{_SPELT.get(name, name)} {version}" for name, version in software.items())
    return f"The analysis used {ours}, with {listing(others)}."
