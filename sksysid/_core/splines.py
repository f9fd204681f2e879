"""Cubic B-splines of one or two variables, which go on straight beyond their knots."""

from collections.abc import Sequence
from math import factorial
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

_SUPPORT = np.arange(4)  # the basis functions that act between two knots


class SplineAxis:
    """One variable. It has two more basis functions than knots."""

    def __init__(self, knots: np.ndarray) -> None:
        n, padded = len(knots), np.pad(knots, 3, mode="edge")
        basis, widths = BSpline(padded, np.eye(n + 2), 3), np.diff(knots)
        self.knots, self.size = knots, n + 2
        # Where each coefficient stands: those of a straight line are its values there.
        self.sites = np.convolve(padded[1:-1], np.ones(3) / 3, "valid")
        # A row for each knot: the curvature times the square of the spacing. So close
        # knots allow a sharp bend, and even ones give second differences.
        spacing = np.convolve(np.pad(widths, 1, mode="edge"), [0.5, 0.5], "valid")
        self.bends = spacing[:, None] ** 2 * basis(knots, 2)
        # The pieces, of which the first and the last lie beyond the knots.
        origins, first = np.append(knots[0], knots), np.clip(np.arange(-1, n), 0, n - 2)
        powers = np.stack([basis(origins, k) / factorial(k) for k in range(4)], axis=1)
        powers[[0, -1], 2:] = 0.0
        own = np.take_along_axis(powers, (first[:, None] + _SUPPORT)[:, None], axis=2)
        self._pieces = np.column_stack([origins, own.reshape(n + 1, 16)])

    def weights(self, x: Any, xp: Any) -> tuple[Any, Any]:
        """Return the basis functions that act at each value, and their values."""
        piece = xp.sum(x[..., None] >= self.knots, axis=-1)
        row = xp.asarray(self._pieces)[piece]
        t, (a, b, c, d) = x[..., None] - row[..., :1], xp.split(row[..., 1:], 4, -1)
        first = xp.clip(piece - 1, 0, len(self.knots) - 2)
        return first[..., None] + _SUPPORT, a + t * (b + t * (c + t * d))


def spline_terms(
    axes: Sequence[SplineAxis], arguments: Sequence[Any], xp: Any
) -> tuple[Any, Any]:
    """Return places among the flat coefficients, and weights, along a last axis."""
    arguments = xp.broadcast_arrays(*(xp.asarray(own, float) for own in arguments))
    places, weights = axes[0].weights(arguments[0], xp)
    for axis, x in zip(axes[1:], arguments[1:]):
        columns, factors = axis.weights(x, xp)
        places = axis.size * places[..., None] + columns[..., None, :]
        weights = weights[..., None] * factors[..., None, :]
        places, weights = (own.reshape(*x.shape, 16) for own in (places, weights))
    return places, weights
