"""The black box with a small static nonlinearity around a linear model."""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from sksysid._checks import setting
from sksysid._core.equations import Params, Traits
from sksysid.models._additive import AdditiveNoiseModel
from sksysid.models._linear import LinearModel
from sksysid.models._static_curves import (
    applied,
    nonlinearity,
    saturated,
    weight_penalty,
)


class NonlinearModel(AdditiveNoiseModel):
    """A linear model with a static nonlinearity ``N``, for unknown equations.

    ::

        general:      [x[k+1], y[k]] = linear(x[k], u[k]) + N(x[k], u[k])
        hammerstein:  [x[k+1], y[k]] = linear(x[k], u[k] + N(u[k]))
        wiener:       [x[k+1], s[k]] = linear(x[k], u[k]),   y[k] = s[k] + N(s[k])

    ``linear`` has the matrices and the offsets of `LinearModel`, and the noises add to
    ``x[k+1]`` and ``y[k]``. The estimator sets the order.

    Parameters
    ----------
    rank : int or "auto", default="auto"
        How many mixtures of the states and inputs the general ``N`` reads, and how many
        signals it feeds back. ``"auto"`` takes a few, and none if the data show no
        nonlinearity.
    structure : {"general", "hammerstein", "wiener"}, default="general"
        Where ``N`` acts. The last two have a curve for each input, as of a valve, or
        for each output, as of a sensor. :class:`~sksysid.plotting.NonlinearityDisplay`
        draws them.
    input_delay : int, sequence of int or "auto", default=0
        Dead time in samples, as for `LinearModel`.

    Notes
    -----
    The fitted ``params_`` holds the linear part, ``Q`` and ``R``, and the weights of ::

        N(s) = E V [ramp(W [z, 1]), c**2 / 3, c**3 / 10],   z = Z [s, 1]

    in the units of the data, where ``ramp(a) = (a + sqrt(a**2 + 1)) / 2`` and
    ``c = clip(z, -24, 24)``. That holds while ``axes @ z`` is within ``limits``. Else
    ``b = edges @ excess`` is taken from ``z``, and ``E @ slopes @ b`` added to ``N``.
    If outputs run into a level, ``rails`` has their least and most values, and the
    width of the softplus that rounds those corners. ``rank_`` is 0 for a linear model.

    Examples
    --------
    >>> from sksysid import PEMSteadyState
    >>> from sksysid.models import NonlinearModel
    >>> estimator = PEMSteadyState(model=NonlinearModel(), focus="simulation")
    """

    def __init__(
        self,
        rank: int | str = "auto",
        *,
        structure: str = "general",
        input_delay: int | Sequence[int] | str = 0,
    ) -> None:
        self.rank = rank
        self.structure = structure
        self.input_delay = input_delay

    def transition_mean(self, x: Array, u: Array, u_next: Array, p: Params) -> Array:
        """Mean of the next state, for an input that is already delayed."""
        return self._means(x, u, u_next, p)[0]

    def measurement_mean(self, x: Array, u: Array, p: Params) -> Array:
        """Mean of the outputs, for an input that is already delayed."""
        y = self._means(x, u, u, p)[1]
        return saturated(y, p["rails"]) if "rails" in p else y

    def penalty(self, p: Params) -> Array | float:
        """A normal prior on the weights of ``N``."""
        return weight_penalty(p)

    def _means(
        self, x: Array, u: Array, u_next: Array, p: Params
    ) -> tuple[Array, Array]:
        if self.structure == "hammerstein":
            u = u + nonlinearity(p, u)
        following = applied(p["A"], x) + applied(p["B"], u) + p["state_offset"]
        y = applied(p["C"], x) + applied(p["D"], u) + p["output_offset"]
        if self.structure == "general":
            both = nonlinearity(p, jnp.append(x, u))
            return following + both[: len(x)], y + both[len(x) :]
        return following, y + nonlinearity(p, y) if self.structure == "wiener" else y

    def _traits(self) -> Traits:
        return replace(super()._traits(), penalised=True)

    @property
    def _linear_part(self) -> LinearModel:
        return LinearModel(True, self.input_delay, offset=True)

    @property
    def _has_offsets(self) -> bool:
        return True

    @property
    def _finds_delays(self) -> bool:
        return self._linear_part._finds_delays

    def _check_settings(self) -> None:
        self._linear_part._check_settings()
        structures = "general", "hammerstein", "wiener"
        setting.choice("structure", self.structure, structures)
        if isinstance(self.rank, str) and self.rank == "auto":
            return
        setting.count("rank", self.rank, other="'auto'")
        if self.structure != "general":
            raise ValueError(
                f"rank={self.rank} is for the general structure, and a "
                f"{self.structure} model has one curve for each channel. Leave it out."
            )
