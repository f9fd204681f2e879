"""State the problem, pick the engine, run it, and describe the result."""

from sksysid._fitting.fitted import restore, training_excerpt
from sksysid._fitting.incremental import partial_fit
from sksysid._fitting.linear_errors import linear_uncertainty
from sksysid._fitting.run import fit

__all__ = ["fit", "linear_uncertainty", "partial_fit", "restore", "training_excerpt"]
