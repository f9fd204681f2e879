"""Gains, lags and dead times, as process engineers describe a plant."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._checks import setting
from sksysid._core.equations import Traits
from sksysid.models._base import StateSpaceModel, is_per_record
from sksysid.models._curve import curves_in
from sksysid.models._param import check_priors

DISTURBANCES = ("white", "drift", "coloured")
FORM_SETTINGS = "n_poles", "zero", "integrator", "underdamped"  # in a path's row


class ProcessModel(StateSpaceModel):
    """A gain, some lags and a dead time from each input to each output.

    ::

                              1 + zero_time_constant s
        G(s) = gain  -------------------------------------------  exp(-dead_time s)
                     (1 + time_constant[0] s) (1 + ... s) ... [s]

    Each output is the sum of its paths, an offset and a disturbance. The inputs are
    held between samples, and a dead time need not be a whole number of them. The fit
    needs no initial guess, and holds under feedback and drift. Its times are in the
    unit of the estimator's ``dt``, or else of the data's index, or else in samples.

    The data choose whatever is ``"auto"``, and the estimator's ``summary()`` says what
    they chose. ``n_poles``, ``zero``, ``integrator`` and ``underdamped`` each take one
    value, a list with one for each output, or a matrix with one for each pair.

    ``params_`` has ``gain`` and ``dead_time`` of shape (n_outputs, n_inputs), and
    ``time_constant`` of shape (n_outputs, n_inputs, n_poles), slowest first. It has
    ``damping``, ``zero_time_constant`` and ``skew`` if some path has one. What a path
    lacks is 0. The estimator's ``paths_`` says which paths the data show, and
    ``disturbance_`` has the kind of each output's disturbance.

    Parameters
    ----------
    n_poles : int, "auto" or array-like, default="auto"
        Lags in a path, at most 4. With an integrator it may be 0. ``"auto"`` takes as
        many as the data show, up to 3.
    zero : bool, "auto" or array-like, default="auto"
        Whether a path has a zero. Its ``zero_time_constant`` is negative if the
        response first moves the wrong way. ``"auto"`` also finds a ``skew``: the time,
        under one sample, for which each input had acted when it was logged.
    integrator : bool, "auto" or array-like, default="auto"
        Whether a path integrates, as a tank's level does. The gain is then a rate.
    underdamped : bool, "auto" or array-like, default="auto"
        Whether the first two poles are a pair, ``1 + 2 damping T s + (T s)^2``. Both
        their entries of ``time_constant`` are that ``T``.
    delay : bool, default=True
        Whether to estimate the dead times. If False they are zero.
    paths : array-like of shape (n_outputs, n_inputs), default=None
        False where an input cannot move an output. None allows every path.
    disturbance : {"auto", "white", "drift", "coloured"} or list, default="auto"
        ``"drift"`` is a random walk under white noise. ``"coloured"`` puts a lag with
        its own noise behind that walk. For an output that integrates, both let its rate
        walk too. ``"auto"`` picks one for each output, and adds any steady sines. The
        disturbance is apart from the plant: predictions, the filter and the observer
        carry it, and ``A_`` to ``D_``, ``x0``, responses and ``to_control`` do not.
    params : dict, default=None
        A `Param` for any key of ``params_`` but ``skew``, to fix or bound it or to give
        it a prior. Its value is broadcast to all paths, and is tried as a start. A
        ``damping`` or a ``zero_time_constant`` gives the paths that part. A ``gain`` or
        a ``time_constant`` rules out an integrator that you did not ask for, and a
        ``time_constant`` a pair too. One that is fixed or has a prior means one lag,
        unless you give several.
    offset : "auto", True or "per_record", default="auto"
        True is one offset for each output. ``"per_record"`` adds a level for each
        record, as ``record_offsets_``, for tests at different ambient conditions.
        ``"auto"`` adds them if the data show them.

    Examples
    --------
    >>> from sksysid.models import Param, ProcessModel
    >>> model = ProcessModel(2, params={"dead_time": Param(5.0, upper=30.0)})
    """

    # For models that were stored without them.
    offset: bool | str = True
    paths: Any = None
    disturbance: Any = "auto"

    def __init__(
        self,
        n_poles: Any = "auto",
        *,
        zero: Any = "auto",
        integrator: Any = "auto",
        underdamped: Any = "auto",
        delay: bool = True,
        paths: Any = None,
        disturbance: Any = "auto",
        params: Mapping[str, Any] | None = None,
        offset: bool | str = "auto",
    ) -> None:
        self.n_poles = n_poles
        self.zero = zero
        self.integrator = integrator
        self.underdamped = underdamped
        self.delay = delay
        self.paths = paths
        self.disturbance = disturbance
        self.params = params
        self.offset = offset

    def _traits(self) -> Traits:
        traits = Traits(additive=True, linear=True, exact=True)
        return replace(traits, per_record=self._per_record)

    @property
    def _levelled(self) -> bool:
        return is_per_record(self.offset)

    @property
    def _finds_levels(self) -> bool:
        return isinstance(self.offset, str) and self.offset == "auto"

    def _names(self, forms: np.ndarray | None = None) -> list[str]:
        """Return the parameters of these forms, or else all that a user may give."""
        names = ["gain", "time_constant", "dead_time"]
        for name, part in ("damping", "underdamped"), ("zero_time_constant", "zero"):
            given = np.array(getattr(self, part), dtype=object)
            is_found = forms is None or forms[..., FORM_SETTINGS.index(part)].any()
            if np.where(given == "auto", is_found, given).any():
                names.append(name)
        return names

    def _check_settings(self) -> None:
        setting.flag("delay", self.delay)
        for name in "zero", "integrator", "underdamped":
            for value in np.array(getattr(self, name), dtype=object).flat:
                if not isinstance(value, bool | np.bool_) and value != "auto":
                    raise setting.error(name, value, 'True, False or "auto"')
        for value in np.array(
            [] if self.paths is None else self.paths, dtype=object
        ).flat:
            if value not in (0, 1):
                raise setting.error("paths", self.paths, "a matrix of True and False")
        for value in np.array(self.disturbance, dtype=object).flat:
            setting.choice("disturbance", value, ("auto", *DISTURBANCES))
        if not (self.offset is True or self._levelled or self._finds_levels):
            raise ValueError(
                f'offset={self.offset!r} is not valid. Give "auto", True or '
                '"per_record".'
            )
        for name in self._entries():
            if name not in self._names() or name == "dead_time" and not self.delay:
                raise ValueError(
                    f"params has the key {name!r}, which this ProcessModel does not "
                    f"estimate. Its parameters are {', '.join(self._names())}."
                )
        if curves_in(self.params):
            raise ValueError(
                "A ProcessModel is linear, and takes no Curve. Write its equations as "
                "a ContinuousModel or a DiscreteModel."
            )
        check_priors(self.params)
