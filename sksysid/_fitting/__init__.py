"""Routes from validated records, through a solver, to fitted attributes."""

from sksysid._fitting.excerpt import training_excerpt
from sksysid._fitting.linear_uncertainty import linear_uncertainty
from sksysid._fitting.routes import fit, partial_fit, restore

__all__ = ["fit", "linear_uncertainty", "partial_fit", "restore", "training_excerpt"]
