"""Transfer functions as polynomials in the delay."""

from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._checks import setting
from sksysid._core.equations import Traits
from sksysid.models._base import StateSpaceModel, check_offset, is_per_record


class PolynomialModel(StateSpaceModel):
    """FIR, ARX, ARMAX, output-error and Box-Jenkins models, and ARMA time series.

    ::

        A(q) y[k] = sum over the inputs of B(q) / F(q) u[k - nk]  +  C(q) / D(q) e[k]

    Each output has such an equation of its own, with a constant. The orders mean what
    they do in MATLAB: ``B`` has ``nb`` coefficients, and each other polynomial has a
    leading 1 and as many more as its order. :class:`~sksysid.PEMSteadyState` fits it,
    with no initial guess.

    ``params_`` has the coefficients in rising powers of the delay. ``A``, ``C`` and
    ``D`` have a row for each output. ``B`` and ``F`` have the shape (n_outputs,
    n_inputs, n_coefficients), and ``B`` does not begin with the zeros of ``nk``.

    Parameters
    ----------
    na : int or list of int, default=0
        Order of ``A``, for all outputs or for each.
    nb : int, array-like of int or "auto", default=1
        Coefficients of ``B``: for all pairs, for each input, or a row for each output.
        0 rules a pair out. ``"auto"``, with no other order but ``nk``, is a regularised
        impulse response, which finds its own length and its own ``C`` and ``D``.
    nc, nd : int or list of int, default=0
        Orders of ``C`` and ``D``, as for ``na``.
    nf : int or array-like of int, default=0
        Order of ``F``, in the forms of ``nb``.
    nk : int or array-like of int, default=1
        The first lag at which an input acts, in the forms of ``nb``.
    offset : bool, "per_record" or "auto", default="auto"
        Whether each equation has its constant. ``"per_record"`` adds a level for each
        record, as ``record_offsets_``. ``"auto"`` fits the constant, and those levels
        if the records differ in them.

    Notes
    -----
    A path with no poles is a sum of delayed inputs. Like dead time it is no part of the
    state, so ``D_`` holds only its static gain. Responses and exports have all of it.

    Examples
    --------
    >>> from sksysid.models import PolynomialModel
    >>> arx, box_jenkins = PolynomialModel(2, 2), PolynomialModel(0, 2, 1, 1, 2)
    """

    def __init__(
        self,
        na: Any = 0,
        nb: Any = 1,
        nc: Any = 0,
        nd: Any = 0,
        nf: Any = 0,
        nk: Any = 1,
        *,
        offset: bool | str = "auto",
    ) -> None:
        self.na = na
        self.nb = nb
        self.nc = nc
        self.nd = nd
        self.nf = nf
        self.nk = nk
        self.offset = offset

    @property
    def _levelled(self) -> bool:
        return is_per_record(self.offset)

    @property
    def _regularised(self) -> bool:
        return isinstance(self.nb, str) and self.nb == "auto"

    def _traits(self) -> Traits:
        traits = Traits(additive=True, linear=True, exact=True)
        return replace(traits, shares_offset=self.offset is True)

    def _check_settings(self) -> None:
        check_offset(self.offset)
        for name in "na", "nc", "nd", "nf", "nk":
            for order in np.array(getattr(self, name), dtype=object).flat:
                setting.count(name, order, 0)
                if order and self._regularised and name != "nk":
                    raise ValueError(
                        'nb="auto" is an impulse response with its own noise model, '
                        f"but {name}={order}. Leave {name} at 0, or give nb a number."
                    )
        for order in () if self._regularised else np.array(self.nb, dtype=object).flat:
            setting.count("nb", order, 0, '"auto"')
