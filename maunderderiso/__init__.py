"""Maunder and Deriso's multi-stage state-space life-cycle model.

    import maunderderiso as md

    result = md.select(md.load_study("delta-smelt"))
    md.impact(result.best, remove=["Aent_AB"]).table

The names in `__init__.pyi` are the public interface. Submodules are internal.
"""

import lazy_loader

# The version is read now, before an upgrade can change it.
from maunderderiso import console, pinning, version  # noqa: F401

pinning.pin()
console.spell_what_cannot_be_printed()

# Names are imported on first use, so that `--help` and `init` wait for neither JAX nor matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
