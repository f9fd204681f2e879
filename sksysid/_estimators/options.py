"""Check an estimator's parameters and turn them into a solver's options."""

import math
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import clone

from sksysid._checks import argument
from sksysid._core.options import MAX_STATES, Criterion, Family, Options
from sksysid._core.quadrature import MAX_POINTS
from sksysid._data.timeline import DT_TOLERANCE
from sksysid.models import LinearModel, StateSpaceModel

MAX_WINDOW = 2000
_MOST_UNUSED_POINTS = 100_000  # that a linear model, which needs none, may be given
MAX_POINTS_PER_AXIS = 100

_CHOICES = {
    "quadrature": ("auto", "gauss-hermite", "unscented", "monte-carlo", "qmc"),
    "optimizer": ("auto", "newton", "trust-constr", "adam"),
    "backend": ("auto", "jax"),
    "init": ("auto", "zeros"),
    "boundary": ("auto", "margin", "zeros", "extrapolate"),
    "focus": ("prediction", "simulation"),
}


def check_options(params: dict[str, Any], family: Family) -> tuple[Criterion, Options]:
    """Check an estimator's shallow parameters, and split them into what and how."""
    for name, choices in _CHOICES.items():
        if name in params:
            argument.choice(name, params[name], choices)
    argument.flag("warm_start", params["warm_start"])
    if params["dt"] is not None:
        argument.positive("dt", params["dt"], "None or a positive number")
    if params["tol"] != 0:
        argument.positive("tol", params["tol"], "a number of at least 0")

    settings = {name: params[name] for name in _CHOICES if name in params}
    settings.pop("focus", None)
    settings["band"] = _check_band(params.get("band"))
    settings["warm_start"] = bool(params["warm_start"])
    argument.flag("screen", params["screen"])
    settings["screen"] = bool(params["screen"])
    for name in "n_points", "max_iter", "batch_size":
        if params.get(name) is not None:
            settings[name] = argument.count(name, params[name], other="None")
    _check_points(params.get("quadrature"), settings.get("n_points", 1))
    if "M" in params:
        settings["forgetting"] = _check_forgetting(params["forgetting"])
        settings["M"] = _check_window(params["M"])
        settings["smoother_hidden"] = _check_widths(params["smoother_hidden"])
    rate = params.get("learning_rate")
    if rate is not None and not callable(rate):
        wanted = "None, a positive number or an optax schedule"
        rate = argument.positive("learning_rate", rate, wanted)
    verbose = params["verbose"]
    asked = {
        f.name: settings.pop(f.name) for f in fields(Criterion) if f.name in settings
    }
    return Criterion(family, **asked), Options(
        n_states=_check_order(params["n_states"], params["model"]),
        tol=float(params["tol"]),
        n_init=argument.count("n_init", params["n_init"]),
        seed=_seed(params["random_state"]),
        verbose=1 if verbose is True else argument.count("verbose", verbose or 0, 0),
        learning_rate=rate,
        **settings,
    )


def check_model(model: Any) -> Any:
    """A private copy of the model, so that later changes do not reach the fit."""
    if model is None:
        return LinearModel()
    if not isinstance(model, StateSpaceModel):
        cure = f"{model.__name__}()" if isinstance(model, type) else "LinearModel()"
        raise ValueError(
            "model must be None or an instance of a class in sksysid.models, such as "
            f"{cure}; got {model!r}."
        )
    return clone(model)


def _check_band(band: Any) -> tuple[float, float] | None:
    if band is None:
        return None
    is_pair = np.shape(band) == (2,) and all(isinstance(end, Real) for end in band)
    if not (is_pair and 0 <= band[0] < band[1]):
        wanted = "None, or (low, high) with 0 <= low < high, or else it is empty"
        raise argument.error("band", band, wanted)
    return float(band[0]), float(band[1])


def resolve_dt(given: float | None, model: Any, measured: float | None) -> float | None:
    """The sampling time on which all sources agree, or None if none states one."""
    own = getattr(model, "dt", None)
    if given is not None and own is not None and not math.isclose(given, own):
        raise ValueError(
            f"dt={given:g} disagrees with the model's dt={own:g}. Set only one of them."
        )
    stated = own if given is None else given
    if stated is None:
        return measured
    if measured is not None and not math.isclose(
        stated, measured, rel_tol=DT_TOLERANCE
    ):
        raise ValueError(
            f"{'The model' if given is None else 'The estimator'} has dt={stated:g}, "
            f"but the time index has a step of {measured:g} (timestamps count in "
            "seconds). Make them agree, or drop the index with reset_index(drop=True)."
        )
    return float(stated)


def _check_order(n_states: Any, model: Any) -> int | None:
    own = getattr(model, "n_states", None)
    if isinstance(n_states, str) and n_states == "auto":
        if not isinstance(own, Integral):
            return None
        n_states = own
    elif isinstance(n_states, StateSpaceModel):
        raise ValueError(
            "The first argument is n_states, but it was given a model. Pass the model "
            "by keyword, as model=..."
        )
    order = argument.count("n_states", n_states, other="'auto'")
    if isinstance(own, Integral) and own != order:
        raise ValueError(
            f"n_states={order}, but the model has {own} states. Leave n_states at "
            "'auto' for a model that brings its own."
        )
    if order > MAX_STATES:
        raise ValueError(
            f"n_states={order} is past the limit of {MAX_STATES} states. Use fewer, or "
            "n_states='auto'. GVIConvSmoother needs the least memory for large models."
        )
    return order


def _check_window(M: Any) -> int | None:
    if isinstance(M, str) and M == "auto":
        return None
    if argument.count("M", M, 0, "'auto'") > MAX_WINDOW:
        raise ValueError(
            f"M={M} is past the limit of {MAX_WINDOW} samples. For a plant that slow, "
            "use GVISteadyState, which has no window, or decimate the record."
        )
    return int(M)


def _check_forgetting(value: Any) -> float:
    wanted = "a number above 0 and at most 1, such as 0.999"
    if argument.positive("forgetting", value, wanted) > 1:
        raise ValueError(f"forgetting must be {wanted}, got {value!r}.")
    return float(value)


def _check_points(quadrature: str | None, n_points: int) -> None:
    per_axis = quadrature == "gauss-hermite"
    limit = MAX_POINTS_PER_AXIS if per_axis else MAX_POINTS
    if n_points > (limit if per_axis else _MOST_UNUSED_POINTS):
        raise ValueError(
            f"n_points={n_points} is past the limit of {limit} points "
            f"{'per axis' if per_axis else 'in all'} for quadrature={quadrature!r}. "
            "Use fewer, or n_points=None."
        )


def _check_widths(widths: Any) -> tuple[int, ...]:
    if not isinstance(widths, tuple | list):
        raise ValueError(
            "smoother_hidden must be a tuple of layer widths, such as (32, 32) or (); "
            f"got {widths!r}."
        )
    return tuple(argument.count("Each width in smoother_hidden", w) for w in widths)


def _seed(random_state: Any) -> int:
    if random_state is None:
        return 0
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    return argument.count("random_state", random_state, 0, "None, a NumPy generator")
