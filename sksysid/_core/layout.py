"""The free entries of a parameter tree, as one unconstrained vector."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sksysid._core.equations import Params

Bounds = tuple[Params, Params]  # lower and upper, shaped like the parameters

NOISE_KEYS = ("log_chol_Q", "log_chol_R", "log_dof")

# The transforms cannot reach a bound, so a start on one moves inside by this share.
_NUDGE = 1e-3


class Entry(NamedTuple):
    """A checked parameter, as four arrays of one shape."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    free: np.ndarray


def unbounded_entry(value: Any, free: Any) -> Entry:
    value = np.asarray(value, dtype=float)
    infinite = np.full(value.shape, np.inf)
    return Entry(value, -infinite, infinite, np.broadcast_to(free, value.shape) != 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Layout:
    """One bound is removed by a logarithm, and two by a logit.

    Values and bounds are data to ``jit``; only the shapes cause compilation.
    """

    values: Any  # all entries, flat
    index: Any  # of the free ones
    lower: Any  # of the free ones
    upper: Any
    structure: Any = field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = field(metadata={"static": True})
    per_record: tuple[str, ...] = field(default=(), metadata={"static": True})

    @classmethod
    def of(cls, params: Params, free: Params, bounds: Bounds | None = None) -> "Layout":
        leaves, structure = jax.tree.flatten(params)
        values = flatten(params)
        index = np.flatnonzero(flatten(free))
        lower, upper = np.full(len(index), -np.inf), np.full(len(index), np.inf)
        if bounds is not None:
            lower, upper = (flatten(bound)[index] for bound in bounds)
        return cls(values, index, lower, upper, structure, tuple(map(np.shape, leaves)))

    @property
    def size(self) -> int:
        return len(self.index)

    @property
    def bounded(self) -> np.ndarray:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def at(self, params: Params) -> "Layout":
        """The same layout with other values."""
        return replace(self, values=flatten(params))

    def keeping(self, is_free: np.ndarray) -> "Layout":
        """The layout in which only some of the free entries stay free."""
        index, lower, upper = (
            own[is_free] for own in (self.index, self.lower, self.upper)
        )
        return replace(self, index=index, lower=lower, upper=upper)

    def unbounded(self) -> "Layout":
        """The layout whose vector holds the parameters themselves."""
        infinite = np.full(self.size, np.inf)
        return replace(self, lower=-infinite, upper=infinite)

    def places(self, key: str) -> np.ndarray:
        """Where each entry of ``p[key]`` is in the vector; -1 if it is fixed."""
        places = np.full(len(self.values), -1)
        places[self.index] = np.arange(self.size)
        return self.unflatten(places).get(key, np.empty(0, int))

    @property
    def is_noise(self) -> np.ndarray:
        """Which free entries belong to the noise that the package adds to a model."""
        places = np.concatenate([self.places(key).ravel() for key in NOISE_KEYS])
        return np.isin(np.arange(self.size), places)

    @property
    def owners(self) -> np.ndarray:
        """The record of each free entry; -1 if all records share it."""
        owners = np.full(self.size + 1, -1)
        for key in self.per_record:
            places = self.places(key)
            owners[places] = np.indices(places.shape)[0]
        return owners[:-1]

    @property
    def by_record(self) -> np.ndarray:
        """A row for each record, or one for all: the free entries that it reads."""
        owners = self.owners
        labels = range(max(owners.max(initial=0) + 1, 1))
        return np.array([np.flatnonzero((owners < 0) | (owners == k)) for k in labels])

    def of_record(self, label: int) -> tuple["Layout", np.ndarray]:
        """The layout of what one record reads, and where that is in this vector."""
        if not (keys := self.per_record):
            return self, np.arange(self.size)
        tree = self.unflatten(np.arange(len(self.values)))
        tree |= {key: tree[key].take([label], 0, mode="clip") for key in keys}
        entries = flatten(tree).astype(int)
        own = np.flatnonzero(np.isin(self.index, entries))
        index = np.searchsorted(entries, self.index[own])
        shapes = tuple(map(np.shape, jax.tree.leaves(tree)))
        arrays = self.values[entries], index, self.lower[own], self.upper[own]
        return Layout(*arrays, self.structure, shapes, keys), own

    def start(self) -> np.ndarray:
        """The vector that stands for ``values``."""
        vector = self.values[self.index]
        for i in np.flatnonzero(self.bounded):
            gaps = np.array([vector[i] - self.lower[i], self.upper[i] - vector[i]])
            nudge = _NUDGE * min(gaps.sum(), abs(vector[i]) or 1.0)
            logs = np.log(np.where(gaps > 0, gaps, nudge))
            vector[i] = np.where(np.isfinite(gaps), logs, 0.0) @ [1, -1]
        return vector

    def unpack(self, vector: Any, xp: Any = jnp) -> Params:
        """The parameter tree, as arrays of the module ``xp``."""
        has_lower, has_upper = xp.isfinite(self.lower), xp.isfinite(self.upper)
        lower = xp.where(has_lower, self.lower, 0.0)
        upper = xp.where(has_upper, self.upper, 0.0)
        growth = xp.exp(xp.where(has_lower | has_upper, vector, 0.0))
        entries = xp.where(
            has_lower,
            lower + growth * xp.where(has_upper, (upper - lower) / (1 + growth), 1.0),
            xp.where(has_upper, upper - 1 / growth, vector),
        )
        if xp is np:
            flat = self.values.copy()
            flat[self.index] = np.clip(entries, self.lower, self.upper)
        else:
            flat = jnp.asarray(self.values).at[self.index].set(entries)
        return self.unflatten(flat)

    def unflatten(self, flat: Any) -> Params:
        """A tree shaped like the parameters, from one value for every entry."""
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes)])
        leaves = [
            flat[start:stop].reshape(shape)
            for start, stop, shape in zip(ends, ends[1:], self.shapes)
        ]
        return jax.tree.unflatten(self.structure, leaves)


def flatten(tree: Params) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]) * 1.0


def straight_hessian(
    function: Callable[[Any], Any], unpack: Callable[[Any], Any], vector: Any
) -> Any:
    """That of ``function(unpack(vector))``, less the curvature of the transforms.

    A Gauss-Newton curvature of the data lacks it too, and at an optimum the two cancel.
    """
    here, push = jax.linearize(unpack, vector)
    return jax.hessian(lambda move: function(jax.tree.map(jnp.add, here, push(move))))(
        jnp.zeros_like(vector)
    )
