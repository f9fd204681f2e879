"""What a fitting route hands back to the estimator."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Fit:
    """A finished fit, as NumPy arrays, numbers, strings, lists and dicts of them.

    Both dicts end up in pickles, so they hold no instance of a private class.
    """

    attributes: dict[str, Any]  # public, by name: "A_", "params_", "converged_", ...
    memory: dict[str, Any] = field(default_factory=dict)  # private to the route
    cautions: list[str] = field(default_factory=list)  # each becomes a warning
    stop_reason: str = ""  # why "converged_" is false, and the cure
