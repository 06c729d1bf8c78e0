"""The entrainment models: a competing-risks life cycle, facility counts, and Deriso's rule.

The names in `__init__.pyi` are the public interface. docs/entrainment.md is the guide.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
