"""The static nonlinearity: its value, its first weights and its change of units.

::

    z = Z [s, 1]
    w = V [ramp(W [z, 1]), z², z³]
    N(s) = E w

A fitted one has a *fence*: a box around the ``z`` of training, with ``limits`` on
``axes @ z``. The ``edges`` are the inverse of those axes. Outside the box ``w`` goes on
with the ``slopes`` that it had in training, and so as the nearest linear model does.
"""

from collections.abc import Iterable
from itertools import chain
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import softplus
from scipy.linalg import block_diag

from sksysid._core.equations import Params

WEIGHTS = ("Z", "W", "V", "E")
FENCE = ("axes", "edges", "limits", "slopes")
NO_RAIL = 1e9  # spreads of an output
_RAMPS = 4  # for each unit of rank
_CURVE_RAMPS = 8  # for a channel with a curve of its own
_PRECISION, _LEAST_PRECISION, _MOST_PRECISION = 1.0, 0.1, 1e6
_FADED = 1e5
_IDLE = 1e-2  # of the largest variance along an axis of the fence
_PACE = 5.0  # the largest factor by which a precision changes at once
_PRIOR_COUNT = 0.01  # steadies the precision of a group that the data hardly see
_POWER_RANGE = 24.0  # of z, where its powers stop; training data reach about 10


def nonlinearity(p: Params, s: Array) -> Array:
    """Return ``N(s)``."""
    z = applied(p["Z"], jnp.append(s, 1.0))
    if "limits" not in p:
        return applied(p["E"], _bent(p, z))
    along = applied(p["axes"], z)
    beyond = applied(p["edges"], along - jnp.clip(along, *p["limits"]))
    return applied(p["E"], _bent(p, z - beyond) + applied(p["slopes"], beyond))


def _bent(p: Params, z: Any, xp: Any = jnp) -> Any:
    """Return ``w``, along the last axis."""
    a = xp.sum(p["W"][:, :-1] * z[..., None, :], axis=-1) + p["W"][:, -1]
    z = xp.clip(z, -_POWER_RANGE, _POWER_RANGE)
    features = xp.concatenate([(a + xp.sqrt(a * a + 1)) / 2, z**2 / 3, z**3 / 10], -1)
    return xp.sum(p["V"] * features[..., None, :], axis=-1)


def saturated(y: Array, rails: Array) -> Array:
    """Return the outputs between their lower and upper rails, with rounded corners.

    The third row of ``rails`` is the corners' width.
    """
    low, high, width = rails
    over, under = (softplus(own / width) * width for own in (y - high, low - y))
    return y - over + under


def fence_around(p: Params, blocks: Iterable[np.ndarray], mixes: bool) -> Params:
    """Return the tightest fence around some blocks of rows of ``s``.

    The first block sets the slopes, and the axes if ``N`` ``mixes`` its channels.
    """
    zs = (s @ p["Z"][:, :-1].T + p["Z"][:, -1] for s in blocks)
    z = next(zs)
    spread, w, eye = z - z.mean(axis=0), _bent(p, z, np), np.eye(z.shape[1])
    if mixes:
        local = np.stack([_bent(p, z + 1e-6 * own, np) - w for own in eye], -1) / 1e-6
        effects = (p["E"] @ local).reshape(-1, len(eye))
        # Measured by its effect, a z that is idle gets an axis of its own. It can then
        # stray, as a position does, and disturb no other.
        sizes, turn = np.linalg.eigh(effects.T @ effects)
        weigh = np.sqrt(sizes.clip(0) / (sizes[-1] + 1e-300) + 1e-10)[:, None] * turn.T
        powers, turn = np.linalg.eigh((own := spread @ weigh.T).T @ own)
        axes, slopes = turn.T @ weigh, local.mean(axis=0)
        # A regression corrects those slopes, but not by chance along an idle axis.
        pulls = (w - spread @ slopes.T).T @ spread @ axes.T
        slopes = slopes + pulls / (powers + _IDLE * powers[-1] + 1e-300) @ axes
    else:
        axes = eye
        slopes = np.diag(np.sum(spread * w, 0) / (np.sum(spread**2, 0) + 1e-300))
    turned = (own @ axes.T for own in chain([z], zs))
    ends = np.vstack([[own.min(axis=0), own.max(axis=0)] for own in turned])
    limits = np.array([ends.min(axis=0), ends.max(axis=0)])
    return {
        "axes": axes,
        "edges": np.linalg.inv(axes),
        "limits": limits,
        "slopes": slopes,
    }


def widened(fence: Params, margin: float) -> Params:
    """Return it with a share of its width added on each side."""
    low, high = fence["limits"]
    return fence | {"limits": [low, high] + np.outer([-margin, margin], high - low)}


def applied(matrix: Array, vector: Array) -> Array:
    """Under ``vmap`` XLA fuses this, and takes twice as long over ``@``."""
    return jnp.sum(matrix * vector, axis=1)


def mixing_masks(rank: int, n_read: int, n_written: int) -> Params:
    """Return which weights are free, in a nonlinearity that mixes its channels."""
    shapes = {
        "Z": (rank, n_read + 1),
        "W": (_RAMPS * rank, rank + 1),
        "V": (rank, (_RAMPS + 2) * rank),
        "E": (n_written, rank),
    }
    return {key: np.ones(shape) for key, shape in shapes.items()}


def channel_masks(n_channels: int) -> Params:
    """Return them for a curve in each channel. Its ``Z`` and ``E`` are the identity."""
    own, eye = np.repeat(np.eye(n_channels), _CURVE_RAMPS, axis=0), np.eye(n_channels)
    return {"W": np.c_[own, np.ones(len(own))], "V": np.hstack([own.T, eye, eye])}


def first_weights(
    masks: Params, step_size: np.ndarray, rng: np.random.Generator
) -> Params:
    """Return random ones with ``N = 0``, for signals of unit size."""
    found = {key: mask * rng.standard_normal(mask.shape) for key, mask in masks.items()}
    found["V"], rank = 0 * found["V"], len(found["V"])
    if "Z" not in masks:
        slopes = 2 * np.sign(found["W"][:, :-1])
        knots = np.tile(np.linspace(-1.75, 1.75, _CURVE_RAMPS), rank)
        W = np.c_[slopes, found["W"][:, -1] / 2 - knots * slopes.sum(axis=1)]
        return found | {"Z": np.eye(rank, rank + 1), "W": W, "E": np.eye(rank)}
    Z = found["Z"] / np.sqrt(found["Z"].shape[1] - 1)
    Z[:, -1] = 0
    found["E"][: len(step_size)] *= step_size[:, None]
    if rank < len(found["E"]):  # too few signals to keep the outputs' apart
        found["E"][len(step_size) :] = 0
    return found | {"Z": Z, "E": found["E"] / 3}


def freeing(masks: Params) -> Params:
    """Return the entries of ``p`` that say which weights may move."""
    return {f"free_{key}": mask.astype(float) for key, mask in masks.items()}


def free_weights(p: Params) -> Params:
    return {key: p[f"free_{key}"] for key in WEIGHTS if f"free_{key}" in p}


def at_one_end(p: Params, structure: str) -> Params:
    """Return general weights that are a curve in each channel, and that stay one.

    Most plants bend in a sensor, in an actuator, or in the ``"feedback"`` of an
    output's rate or size, as friction and springs do. Random weights miss those.
    """
    n_states, (rank, n_ramps) = len(p["A"]), p["W"][:, 1:].T.shape
    if structure == "wiener":
        read = np.column_stack([p["C"], p["D"], p["output_offset"]])
        written = np.eye(len(p["E"]))[:, n_states:]
    elif structure == "hammerstein":
        read = np.eye(p["Z"].shape[1])[n_states:-1]
        written = np.vstack([p["B"], p["D"]])
    else:
        read = np.vstack([p["C"] @ p["A"] - p["C"], p["C"]])
        read = np.pad(read, [(0, 0), (0, p["B"].shape[1] + 1)])
        pushes = p["B"] if p["B"].size else p["E"][:n_states]
        written = np.pad(pushes, [(0, len(p["C"])), (0, 0)])
        written = written[:, np.arange(len(read)) % pushes.shape[1]]
    read = read / (np.linalg.norm(read, axis=1, keepdims=True) + 1e-12)
    count, Z, E = min(rank, len(read)), p["Z"].copy(), p["E"].copy()
    Z[:count], E[:, :count] = read[:count], written[:, :count]
    own = np.eye(rank)[np.arange(n_ramps) % max(count, 1)]
    W = np.c_[2 * own, p["W"][:, -1] / 2 + np.linspace(-3.5, 3.5, n_ramps)]
    used = np.diag(np.arange(rank) < count)
    masks = {"W": np.c_[own, np.ones(n_ramps)], "V": np.hstack([own.T, used, used])}
    ends = {"Z": 0 * Z, "E": 0 * E}
    if structure == "feedback":  # which need not act where an input does
        ends["E"][:n_states, :count] = 1
    return {"Z": Z, "W": W, "E": E} | freeing(masks | ends)


def with_another_state(
    p: Params, pole: float, is_general: bool, rng: np.random.Generator
) -> Params:
    """Return the same model, with a lag of its signals that nothing reads yet."""
    n_states = len(p["A"])

    def inserted(key: str, axis: int, values: Any) -> Params:
        return {key: np.insert(p[key], n_states, values, axis)}

    drive = (
        (1 - pole) * rng.standard_normal(n_states + p["B"].shape[1]) / np.sqrt(n_states)
    )
    p = p | inserted("A", 0, drive[:n_states]) | inserted("B", 0, drive[n_states:])
    p |= inserted("A", 1, np.append(np.zeros(n_states), pole)) | inserted("C", 1, 0)
    p |= inserted("state_offset", 0, 0) | inserted("step_size", 0, 1 - pole)
    if "gain" in p:
        p |= inserted("gain", 0, 0)
    if is_general:
        p |= inserted("Z", 1, 0) | inserted("precision_Z", 1, _PRECISION)
        p |= inserted("E", 0, (1 - pole) * rng.standard_normal(len(p["V"])) / 3)
        p |= inserted("precision_E", 0, _PRECISION / (1 - pole) ** 2)
        p |= inserted("free_Z", 1, 0) | inserted("free_E", 0, 0)
    return p


def wrapped(
    p: Params, before: np.ndarray, shift: np.ndarray, after: np.ndarray
) -> Params:
    """Return the weights of ``s -> after @ N(before @ s + shift)``."""
    affine = block_diag(before, 1.0)
    affine[:-1, -1] = shift
    return {"Z": p["Z"] @ affine, "W": p["W"], "V": p["V"], "E": after @ p["E"]}


def weight_penalty(p: Params) -> Any:
    """Return their prior's, if ``p`` is in the units of a fit and so holds it."""
    pairs = ((p[key], p.get(f"precision_{key}", 0.0)) for key in WEIGHTS)
    return sum(jnp.sum(precision * weights**2) for weights, precision in pairs) / 2


def first_precisions(masks: Params, step_size: np.ndarray) -> Params:
    """Return those of the weights' priors. A slow state needs a gentle push."""
    found = {f"precision_{k}": _PRECISION + 0 * mask for k, mask in masks.items()}
    if "E" in masks:
        found["precision_E"][: len(step_size)] /= step_size[:, None] ** 2
    return found


def without_features(p: Params, kind: str) -> Params:
    """Return priors under which the ``"ramps"`` or the ``"powers"`` hardly count.

    Either kind can mimic the other within the data, but not beyond them. Where one will
    do, it is likelier alone. `likelier_precisions` brings the other in if need be.
    """
    precision, n_powers = p["precision_V"].copy(), 2 * len(p["V"])
    precision[:, np.s_[:-n_powers] if kind == "ramps" else np.s_[-n_powers:]] = _FADED
    return {"precision_V": precision}


def rescaled(p: Params, s: np.ndarray) -> Params:
    """Return the same ``N``, with each ``z`` of unit size at most in these rows.

    A larger ``z`` lets the weights of its powers shrink, and their prior with them.
    Stage by stage it would grow until the powers stop, and no feature could fade.
    """
    sizes = np.maximum(np.std(s @ p["Z"][:, :-1].T, axis=0), 1)
    factors = np.concatenate([np.ones(len(p["W"])), sizes**2, sizes**3])
    return {
        "Z": p["Z"] / sizes[:, None],
        "W": p["W"] * np.append(sizes, 1),
        "V": p["V"] * factors,
        "precision_V": p["precision_V"] / factors**2,
    }


def likelier_precisions(p: Params, shares: Params) -> Params:
    """Return them after a step of MacKay's (1992), towards the highest evidence.

    Each signal that ``N`` reads or writes has a precision, as has each kind of feature
    in each row of ``V``. So what the plant does not need fades away. Only the size of
    ``V`` is free, as the others could trade theirs with it.
    """

    def updated(key: str, groups: np.ndarray) -> np.ndarray:
        old, groups = p[f"precision_{key}"], groups + np.zeros(p[key].shape, int)
        counts, squares = (
            np.bincount(groups.ravel(), own.ravel())[groups]
            for own in (shares[key], old * p[key] ** 2)
        )
        return old * np.clip(
            (counts + _PRIOR_COUNT) / (squares + _PRIOR_COUNT), 1 / _PACE, _PACE
        )

    rank, n_features = p["V"].shape
    kinds = np.repeat([0, 1, 2], [n_features - 2 * rank, rank, rank])
    V = updated("V", kinds + 3 * np.arange(rank)[:, None])
    found = {"precision_V": V.clip(_LEAST_PRECISION, _MOST_PRECISION)}
    if "E" in shares:
        first = first_precisions({key: p[key] for key in "ZE"}, p["step_size"])
        Z = updated("Z", np.arange(p["Z"].shape[1])) / first["precision_Z"]
        E = updated("E", np.arange(len(p["E"]))[:, None]) / first["precision_E"]
        Z[:, -1] = Z[:, :-1].min()
        for key, own in ("precision_Z", Z), ("precision_E", E):
            found[key] = first[key] * np.minimum(own / own.min(), _MOST_PRECISION)
    return found
