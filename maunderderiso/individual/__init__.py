"""Smith's (2022) individual-based model of delta smelt.

The names in `__init__.pyi` are the public interface. docs/individual.md is the guide.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
