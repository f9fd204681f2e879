"""An entry of ``params`` that is an unknown function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.interpolate import RegularGridInterpolator

from sksysid._checks import is_auto
from sksysid._core.equations import Params
from sksysid._core.layout import Entry, unbounded_entry
from sksysid._core.splines import SplineAxis, spline_terms

# The work grows with the square of the coefficients for each sample.
_FEWEST_KNOTS, _MOST_KNOTS, _MOST_CROSSINGS = 3, 200, 400


class Curve:
    """An unknown smooth function of one variable, or a surface of two.

    As an entry of ``params``, it is called in your functions as ``p["name"](value)``,
    with numbers or arrays. It is a cubic spline, and goes on straight beyond its knots.
    ``params_["name"]`` is the fitted curve, which can start another fit.

    Parameters
    ----------
    knots : array-like, or a pair of them
        From 3 to 200 rising values over the range of the argument. Spare ones do no
        harm, and close ones allow a sharp bend. A pair makes a surface, whose grid has
        at most 400 points.
    start : float, array-like or callable, default=0.0
        Where the fit starts: a level, a value at each knot, or a function.
    lower : float, default=None
        A bound that the curve never falls below, even beyond its knots.
    smoothing : "auto" or float, default="auto"
        The weight of the penalty on the bend at each knot, which is the curvature times
        the square of the knots' spacing. ``1 / s**2`` expects bends of about ``s``.
        ``"auto"`` leaves it to the evidence, and lets it vary along the curve.

    Attributes
    ----------
    coef_ : ndarray
        The B-spline's coefficients, two more than knots along each variable. They have
        the curve's entries in ``params_std_`` and ``params_cov_``.
    dof_ : float
        The effective number of parameters. A straight line has 2.
    data_range_ : ndarray of shape (2,) or (2, 2)
        The least and the most of the argument in training; a row for each of a surface.

    Examples
    --------
    >>> import numpy as np
    >>> from sksysid.models import Curve, DiscreteModel
    >>> model = DiscreteModel(
    ...     transition=lambda x, u, p: p["pole"] * x + p["valve"](u),
    ...     output=lambda x, u, p: x,
    ...     n_states=1,
    ...     params={"pole": 0.0, "valve": Curve(np.linspace(0, 1, 21))},
    ... )
    """

    coef_: np.ndarray
    dof_: float
    data_range_: np.ndarray
    _root: np.ndarray | None  # of the coefficients' covariance; None if it is infinite
    _counts: np.ndarray  # of the training arguments, in even bins over their range

    def __init__(
        self,
        knots: Any,
        start: Any = 0.0,
        *,
        lower: float | None = None,
        smoothing: float | str = "auto",
    ) -> None:
        self.knots, self.start = _checked_knots(knots), start
        self.lower, self.smoothing = lower, smoothing
        if not (lower is None or _is_number(lower)):
            raise ValueError(f"The Curve's lower is {lower!r}. Give a number or None.")
        if not (is_auto(smoothing) or _is_number(smoothing) and float(smoothing) >= 0):
            raise ValueError(
                f'The Curve\'s smoothing is {smoothing!r}. Give "auto", or a finite '
                "weight of zero or more."
            )
        if callable(start):  # which a pickle might not hold
            self.start = np.array(start(*np.meshgrid(*self._knots, indexing="ij")))
        self._coefficients()

    def __call__(self, *values: Any, return_std: bool = False) -> Any:
        """Evaluate the fitted curve, or before a fit its start.

        Parameters
        ----------
        *values : array-like
            The argument, or the two of a surface, which broadcast.
        return_std : bool, default=False
            Whether to return standard errors too. They allow for the smoothing, and so
            grow where the data never went.

        Returns
        -------
        values, std : ndarray
            Of the argument's shape.
        """
        if any(isinstance(own, jax.core.Tracer) for own in values):
            return CurveInUse(self._coefficients(), self)(*values)
        places, weights = self._terms(values, np)
        result = np.sum(self._coefficients().ravel()[places] * weights, axis=-1)
        result = result if self.lower is None else np.maximum(result, self.lower)
        if not return_std:
            return result
        if not hasattr(self, "coef_"):
            raise ValueError(
                "This Curve is not fitted, so it has no standard error. Call the one "
                "in the estimator's params_."
            )
        if self._root is None:
            return result, np.full(result.shape, np.inf)[()]
        terms = zip(np.moveaxis(places, -1, 0), np.moveaxis(weights, -1, 0))
        changes = sum(self._root[place] * own[..., None] for place, own in terms)
        return result, np.linalg.norm(changes, axis=-1)

    def __repr__(self) -> str:
        knots = " x ".join(str(len(own)) for own in self._knots)
        state = (
            f", {self.dof_:.1f} effective parameters" if "dof_" in vars(self) else ""
        )
        return f"Curve({knots} knots{state})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "_axes"}

    @property
    def _knots(self) -> tuple[np.ndarray, ...]:
        return self.knots if isinstance(self.knots, tuple) else (self.knots,)

    @cached_property
    def _axes(self) -> list[SplineAxis]:
        return [*map(SplineAxis, self._knots)]

    def _terms(self, values: Sequence[Any], xp: Any) -> tuple[Any, Any]:
        if len(values) != len(self._axes):
            raise TypeError(
                f"This Curve takes {len(self._axes)} argument(s), but got "
                f"{len(values)}. A surface has a pair of arrays as its knots."
            )
        return spline_terms(self._axes, values, xp)

    def _coefficients(self) -> np.ndarray:
        if hasattr(self, "coef_"):
            return self.coef_
        shape = tuple(map(len, self._knots))
        try:
            start = np.array(np.broadcast_to(self.start, shape), dtype=float)
        except (TypeError, ValueError):
            start = np.array(np.nan)
        if not np.isfinite(start).all():
            raise ValueError(
                f"The Curve's start is {self.start!r}. Give a finite level, a value at "
                f"each knot, of shape {shape}, or a function."
            )
        if self.lower is not None and start.min() < self.lower:
            raise ValueError(
                f"The Curve starts at {start.min():g}, under its bound {self.lower:g}. "
                "Give a start above that."
            )
        sites = np.meshgrid(*(axis.sites for axis in self._axes), indexing="ij")
        lines = RegularGridInterpolator(self._knots, start, "linear", False, None)
        return lines(np.stack(sites, axis=-1)).clip(start.min(), start.max())

    def _entry(self) -> Entry:
        entry = unbounded_entry(self._coefficients().copy(), True)
        if self.lower is None:
            return entry
        return entry._replace(lower=np.full(entry.value.shape, float(self.lower)))

    def _roughness(self, coefficients: Array, weights: Array) -> Array:
        """The weights are those of the first variable's knots, then the second's."""
        squares = [
            jnp.tensordot(axis.bends, coefficients, (1, k)).reshape(len(axis.knots), -1)
            ** 2
            for k, axis in enumerate(self._axes)
        ]
        return weights @ jnp.concatenate([own.sum(axis=1) for own in squares]) / 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CurveInUse:
    """What the user's functions find in ``p``."""

    coefficients: Any
    curve: Curve = field(metadata={"static": True})
    # It is shown the arguments, and returns a zero.
    watcher: Callable[..., Any] | None = field(default=None, metadata={"static": True})

    def __call__(self, *values: Any) -> Array:
        places, weights = self.curve._terms(values, jnp)
        near = jnp.ravel(self.coefficients)[places]
        # The weights sum to 1. This way a flat curve has no slope, even by rounding.
        result = near[..., 0] + jnp.sum((near - near[..., :1]) * weights, axis=-1)
        if self.watcher is not None:
            result += self.watcher(*values)
        if self.curve.lower is None:
            return result
        return jnp.where(result < self.curve.lower, self.curve.lower, result)


def curves_in(params: Any) -> dict[str, Curve]:
    given = params.items() if isinstance(params, Mapping) else ()
    return {name: own for name, own in given if isinstance(own, Curve)}


def with_curves(params: Any, p: Params) -> Params:
    """Return ``p`` with the coefficients of each curve made callable."""
    return p | {k: CurveInUse(p[k], own) for k, own in curves_in(params).items()}


def as_numbers(params: Params) -> Params:
    """Return ``params_`` with the coefficients in the place of each curve."""
    return params | {name: own.coef_ for name, own in curves_in(params).items()}


def smoothing_key(name: str) -> str:
    """No keyword can spell it, so it stays clear of the user's."""
    return f"<smoothing of {name}>"


def smoothing_entries(params: Any) -> dict[str, Entry]:
    """Return the weights of the penalties, which no solver moves."""
    return {
        smoothing_key(name): unbounded_entry(
            np.full(
                sum(map(len, own._knots)),
                1 if is_auto(own.smoothing) else own.smoothing,
            ),
            False,
        )
        for name, own in curves_in(params).items()
    }


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    return is_real and bool(np.isfinite(value))


def _checked_knots(knots: Any) -> Any:
    try:
        is_pair = len(knots) == 2 and all(np.ndim(own) == 1 for own in knots)
        axes = [np.array(own, dtype=float) for own in (knots if is_pair else [knots])]
    except (TypeError, ValueError):
        axes = [np.array(np.nan)]
    for own in axes:
        if own.ndim != 1 or not np.isfinite(own).all():
            raise ValueError(
                f"The Curve's knots are {knots!r}. Give an array of finite numbers, "
                "such as np.linspace(0, 1, 21), or a pair of them for a surface."
            )
        if not _FEWEST_KNOTS <= len(own) <= _MOST_KNOTS:
            raise ValueError(
                f"The Curve has {len(own)} knots along a variable. Give at least "
                f"{_FEWEST_KNOTS} and at most {_MOST_KNOTS}."
            )
        if (gaps := np.diff(own)).min() <= 1e-9 * np.ptp(own):
            k = int(gaps.argmin())
            raise ValueError(
                f"The Curve's knots must be sorted and distinct, but {own[k + 1]:g} "
                f"follows {own[k]:g}. Give increasing values, as np.unique returns."
            )
    if (count := np.prod([*map(len, axes)])) > _MOST_CROSSINGS:
        raise ValueError(
            f"The surface's knots make a grid of {count} points. Give at most "
            f"{_MOST_CROSSINGS}, with the fewer knots where it bends less."
        )
    return tuple(axes) if len(axes) > 1 else axes[0]
