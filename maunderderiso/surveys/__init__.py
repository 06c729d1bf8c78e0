"""The survey models: from raw tows to indices that allow for imperfect detection.

The names in `__init__.pyi` are the public interface. docs/surveys.md is the guide.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
