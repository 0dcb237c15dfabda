"""The analysis that fits a model to all rows, and again at each site that may show its own estimates.

`analysis` has the steps. `own_fit` is what a site does alone, and `abstaining` protects those that show nothing.
"""

from .analysis import PerSite

__all__ = ["PerSite"]
