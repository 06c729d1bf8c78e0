"""Findings in words, plots, the report and its tables."""

import lazy_loader

# `maunderderiso.plots` is looked up here, and imports matplotlib only when it is first used.
__getattr__, _, _ = lazy_loader.attach(__name__, ["plots"])
