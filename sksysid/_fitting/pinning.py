"""A fitted model keeps the user's code as it was, and a loaded one checks that."""

import hashlib
from typing import Any

import jax
import numpy as np

from sksysid._backend.core.chunks import CHUNK
from sksysid._backend.core.compiler import double_precision
from sksysid._backend.inference.filter_system import FilterSystem
from sksysid._backend.inference.grey_box_system import tapped
from sksysid._fitting.fitted import Fit, model_params, training_excerpt
from sksysid.models._freezing import users_code

CHANGED = (
    "The model's functions compute something else than when this estimator was fitted, "
    "so its predictions have changed. Restore the code and the constants that it "
    "reads, and load it again; or fit it anew."
)


@double_precision()
def pinned(model: Any, fit: Fit) -> Any:
    """The frozen model, or None if the user wrote none of it."""
    if not (users_code(model) or model._finds_start):
        return None
    p = model_params(model, fit)
    model = model._as_fitted(p)
    record = tapped(model, p, training_excerpt(fit)[0].read(0, 2))
    return model._frozen(p, record.typical_step(), record.y.shape[1])


def probe(fit: Fit) -> tuple[str, float]:
    return _digest(fit), _log_likelihood(fit)


def has_changed(fit: Fit) -> bool:
    """Another version of JAX may trace the same code differently, so values decide."""
    if fit.memory["probe"] is None:
        return False
    digest, value = fit.memory["probe"]
    return digest != _digest(fit) and not np.isclose(
        _log_likelihood(fit), value, 1e-7, 1e-4
    )


def _digest(fit: Fit) -> str:
    programs = users_code(fit.frozen)
    parts = [program.trace.digest.encode() for program in programs.values()]
    parts += [constants.tobytes() for constants in jax.tree.leaves(programs)]
    return hashlib.sha256(b"".join(parts)).hexdigest()


def _log_likelihood(fit: Fit) -> float:
    p = model_params(fit.frozen, fit)
    record = tapped(fit.frozen, p, training_excerpt(fit)[0].read(0, CHUNK))
    return FilterSystem(fit.frozen, p).log_likelihood(record)
