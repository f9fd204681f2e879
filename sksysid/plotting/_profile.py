"""The profile likelihood of one parameter."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sksysid._display import Display
from sksysid._docstrings import with_shared_docs
from sksysid.diagnostics import Profile, profile_likelihood


@dataclass(eq=False, repr=False)
class ProfileDisplay(Display):
    """A profile likelihood, with its confidence interval.

    Parameters
    ----------
    profile : Profile
        The result of :func:`sksysid.diagnostics.profile_likelihood`.
    """

    profile: Profile

    @classmethod
    @with_shared_docs
    def from_estimator(
        cls,
        estimator: Any,
        name: str,
        u: Any = None,
        y: Any = None,
        *,
        records: Any = None,
        level: float = 0.95,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Compute the profile of one parameter, and plot it.

        Parameters
        ----------
        estimator : fitted estimator, or a pipeline or search that ends in one
            A model with named parameters.
        name : str
            The parameter.
        u, y : array-like, or lists of them, default=None
            The training data, if the estimator has not kept all of it.
        %(records)s
        level : float, default=0.95
            The confidence of the interval.
        ax : Axes, default=None
            Where to draw.
        %(style_and_display)s
        """
        found = profile_likelihood(estimator, name, u, y, records=records, level=level)
        return cls(found).plot(ax, **style)

    def _draw(self, axes: np.ndarray, style: dict[str, Any]) -> None:
        panel, profile = axes[0, 0], self.profile
        values = profile.values
        (line,) = panel.plot(values, profile.log_likelihood, **{"marker": "."} | style)
        ends = np.clip(profile.interval, values[0], values[-1])
        label = f"{100 * profile.level:g} % interval"
        panel.axvspan(*ends, color=line.get_color(), alpha=0.15, lw=0, label=label)
        panel.axhline(profile.cutoff, color="0.4", ls="--", lw=1)
        if 0 < 30 * values[0] < values[-1]:
            panel.set_xscale("log")
        panel.set(xlabel=profile.name, ylabel="Log-likelihood less its best")
