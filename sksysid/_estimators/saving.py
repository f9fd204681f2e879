"""A fitted estimator in a file with no code and no training rows."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from sksysid import models
from sksysid._estimators import archive, storage
from sksysid._estimators.conv_smoother import GVIConvSmoother
from sksysid._estimators.joins import usual_changes
from sksysid._estimators.options import check_model
from sksysid._estimators.pem import PEMSteadyState
from sksysid._estimators.per_sample import GVISteadyState, GVITimeVarying
from sksysid._fit.linear.report import FittedLinear
from sksysid._fit.nonlinear.report import FittedNonlinear
from sksysid._fitted.outline import SavedOutline, opening_of
from sksysid._fitted.result import FittedDensities, FittedSystem
from sksysid.diagnostics import modes
from sksysid.models._abilities import is_ours
from sksysid.models._base import are_alike
from sksysid.models._freezing import users_code

_ESTIMATORS = GVITimeVarying, GVISteadyState, GVIConvSmoother, PEMSteadyState


def save(estimator: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted estimator to one small file, with no pickle and no training rows.

    A file of that name is replaced only once the new one is whole.

    Parameters
    ----------
    estimator : fitted estimator
        One of the four, with any model.
    path : str or path-like
        Where to write. The name is taken as it is.

    Examples
    --------
    >>> import sksysid
    >>> from sksysid.datasets import make_linear_system
    >>> data = make_linear_system(random_state=0)
    >>> sksysid.save(sksysid.PEMSteadyState(2).fit(data.u, data.y), "plant.sksysid")
    >>> sksysid.load("plant.sksysid").n_states_
    2
    """
    kind = next((own for own in _ESTIMATORS if isinstance(estimator, own)), None)
    if kind is None:
        raise ValueError(
            f"save takes a fitted estimator of sksysid and then a path, but got a "
            f"{type(estimator).__name__}. Of a search, pass best_estimator_. A "
            "pipeline's other steps need pickle."
        )
    check_is_fitted(estimator)
    estimator = estimator._as_it_stands()
    fit = _without_rows(estimator)
    names = [*kind._get_param_names(), *estimator._description_names]
    state = {name: getattr(estimator, name) for name in [*names, "_description_names"]}
    state = storage.to_stored(state | fit.attributes | {"_fitted": fit, "_end": None})
    for name in "_advice", "_format":
        state.pop(name, None)
    # A generator or a schedule only served the fit.
    for name in {"random_state", "learning_rate"} & {*state}:
        state[name] = state[name] if np.isscalar(state[name]) else None
    for name in "_input_labels", "_output_labels":
        state[name] = state.get(name) and [*map(_plain_label, state[name])]
    model = _described(state.pop("model_"))
    state["model"] = state["model"] is not None
    content = {"estimator": kind.__name__, "model": model, "state": state}
    archive.write(Path(path), storage.FORMAT, content)


def load(path: str | os.PathLike[str], *, model: Any = None) -> Any:
    """Read an estimator that :func:`save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path-like
        The file.
    model : model from :mod:`sksysid.models`, default=None
        The model that was fitted, if it has functions of yours. It is checked against
        the file. Its starting values do not matter.

    Returns
    -------
    estimator : fitted estimator
        It predicts as the saved one did, and has its errors and its summary. Tests of
        the residuals and the like need data, and ``partial_fit`` cannot go on.
    """
    number, content = archive.read(path := Path(path), storage.FORMAT)
    try:
        saved, state = Bunch(**content["model"]), content["state"]
        kind = {own.__name__: own for own in _ESTIMATORS}[content["estimator"]]
        base = {name: getattr(models, name) for name in models.__all__}[saved.kind]
        built = None if saved.has_code else base(**saved.settings)
    except archive.MISMATCHES as error:
        raise archive.damaged(path, error) from error
    if model is None and built is None:
        raise ValueError(
            f"{path} holds a {saved.name} with functions of your own, which no file "
            "keeps. Build that model as for the fit, and pass it as model=."
        )
    if model is not None:
        _check_settings(built := check_model(model), saved, path)
    try:
        state |= {"model": check_model(built) if state["model"] else None}
        estimator: Any = object.__new__(kind)
        vars(estimator).update(
            storage.from_stored(state | {"model_": built, "_format": number})
        )
        fit = estimator._fitted
    except archive.MISMATCHES as error:
        raise archive.damaged(path, error) from error
    if isinstance(fit, FittedDensities):
        try:
            estimator._fitted = fit = fit.with_code()
        except Exception as error:
            raise _wrong_model(path, f"its functions fail with {error!r}") from error
        if not fit.computes_as_fitted():
            raise _wrong_model(path, "its functions compute something else")
    return estimator


def _without_rows(estimator: Any) -> FittedSystem:
    fit: FittedSystem = estimator._current_fit()
    outline = fit.outline or _outlined(estimator, fit)
    hidden = [
        Bunch(**own | {"measured": np.nan * own.measured})
        for own in fit.attributes["screening_"]
    ]
    for own in hidden:  # an input's stand-in is no measurement, and a profile needs it
        own.mended = own.mended if own.output is None else np.nan * own.mended
    attributes = fit.attributes | {"screening_": hidden}
    fit = replace(fit, attributes=attributes, outline=outline, excerpt=[], landmarks=[])
    if isinstance(fit, FittedLinear):
        fit = replace(fit, statistics=None, rows=None, tail=None)
    return fit.probed() if isinstance(fit, FittedDensities) else fit


def _outlined(estimator: Any, fit: FittedSystem) -> SavedOutline:
    is_wiener = isinstance(fit, FittedNonlinear) and fit.model.structure == "wiener"
    changes = (
        [own.matrix for own in fit.deviations()]
        if isinstance(fit, FittedLinear)
        else None
    )
    return SavedOutline(
        inputs=fit.inputs,
        opening=opening_of(fit.excerpt[0].y if fit.excerpt else np.empty(0)),
        summary=str(estimator.summary())[:],
        changes=None if changes is None else np.array(changes),
        contributions=modes(estimator, with_std=False).contributions
        if fit.traits.linear
        else None,
        inner_range=fit.inner_range() if is_wiener else None,  # type: ignore[attr-defined]
        error_changes=usual_changes(estimator) if estimator._had_records else None,
    )


def _plain_label(label: Any) -> Any:
    """Labels of other types match by their text."""
    parts = label if isinstance(label, tuple) else [label]
    is_plain = all(isinstance(own, str | int | float | np.number) for own in parts)
    return label if is_plain else str(label)


def _described(model: Any) -> dict[str, Any]:
    base: Any = next(
        own
        for own in type(model).__mro__
        if own.__name__ in models.__all__ and is_ours(own)
    )
    settings = {name: getattr(model, name, None) for name in base._get_param_names()}
    has_code = type(model) is not base or not all(
        map(is_ours, users_code(model).values())
    )
    names = {"kind": base.__name__, "name": type(model).__name__}
    return names | {"settings": settings, "has_code": has_code}


def _check_settings(model: Any, saved: Bunch, path: Path) -> None:
    given = archive.as_read(_described(model))
    if given["kind"] != saved.kind:
        raise _wrong_model(path, f"it is a {given['name']}, and not a {saved.name}")
    for name, value in saved.settings.items():
        own = given["settings"][name]
        if name == "params":
            own, value = _layout_of(own), _layout_of(value)
        if not (are_alike(own, value) or np.isscalar(own) and own == value):
            raise _wrong_model(path, f"its {name} is {own!r}, and not {value!r}")


def _layout_of(params: Any) -> dict[str, Any]:
    """Return the shape of each parameter, or a curve's knots and bound."""
    return {
        name: ([knots.tolist() for knots in own._knots], own.lower)
        if isinstance(own, models.Curve)
        else (np.shape(getattr(own, "value", own)), getattr(own, "per_record", False))
        for name, own in (params or {}).items()
    }


def _wrong_model(path: Path, cause: str) -> ValueError:
    return ValueError(
        f"model= is not the model that {path} was fitted with: {cause}. Pass that "
        "model, with the constants that its functions read."
    )
