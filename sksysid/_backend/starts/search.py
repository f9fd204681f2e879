"""From data to the order of a black box, and to a start near its optimum."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sksysid._backend.core.contracts import Options
from sksysid._backend.core.progress import Report, progress, silent
from sksysid._backend.core.system import LinearSystem
from sksysid._backend.linear.chart import Noise, Structure
from sksysid._backend.linear.conversion import converted
from sksysid._backend.linear.costs import (
    likelihood_cost,
    window_cost,
    with_lively_noise,
)
from sksysid._backend.linear.lag_data import LagData
from sksysid._backend.solvers.scoring import descend, widened
from sksysid._backend.solvers.solution import Estimate, Solution
from sksysid._backend.solvers.weak_priors import preferring_stable
from sksysid._backend.starts.linear import Starts, null_system
from sksysid._backend.starts.order import select_order

_START_ITER = 40
_N_RIVALS = 3


@dataclass
class Search:
    """The order and the start of a black box, on data in units of their own spread."""

    lags: LagData
    structure: Structure
    options: Options

    def __post_init__(self) -> None:
        self.order_selection: dict[str, np.ndarray] | None = None
        self.rng = np.random.default_rng(self.options.seed)
        self._found: dict[tuple[int, Noise, int], Solution] = {}

    @cached_property
    def starts(self) -> Starts:
        return Starts(self.lags, self.structure)

    def order(self) -> int:
        if self.options.n_states is not None:
            return self.options.n_states
        with progress(self.options.verbose, "order") as report:

            def cost_of(order: int) -> float:
                found = self._best(order, "innovation", 1 + self.lags.is_short)
                report(found.objective)
                return -found.objective

            table = self.order_selection = select_order(self.lags, self.starts, cost_of)
        return int(table["orders"][np.argmin(table["criterion"])])

    def start(self, n_states: int) -> LinearSystem:
        with progress(self.options.verbose, "start") as report:
            count = _N_RIVALS if self.lags.is_short else 1
            return self._best(n_states, self.structure.noise, count, report).linear

    def predicting(self, n_states: int) -> LinearSystem:
        """A good predictor of this order, which unlike a simulator may be unstable."""
        return self._best(n_states, "innovation", 1).linear

    def _best(
        self, n_states: int, noise: Noise, count: int, report: Report = silent
    ) -> Solution:
        """Of the most promising subspace models, refined by a cheap likelihood."""
        if (key := (n_states, noise, count)) in self._found:
            return self._found[key]
        lags, structure = self.lags, self.structure._replace(noise=noise)
        tol = widened(self.options.tol, n_states, lags.n_outputs, noise)
        tol = max(1e-2 / lags.n_samples, 1e-6, tol)
        max_iter = min(self.options.max_iter or _START_ITER, _START_ITER)

        def refined(system: LinearSystem) -> Solution:
            cost = window_cost(lags, system, noise) or likelihood_cost(
                lags.excerpt, noise
            )
            if noise == "independent":
                cost = with_lively_noise(cost)

            def solve(priors: tuple[str, ...], start: Estimate) -> Solution:
                searched = structure._replace(priors=priors)
                settings = lags.excerpt, tol, max_iter, report
                return descend(cost, start.linear, searched, *settings)

            return preferring_stable(solve, Estimate(system=system), (), noise)

        systems = sorted(self.starts.systems(n_states, self.rng), key=self._promise)[
            :count
        ]
        if (
            noise == "output"
        ):  # which has local minima, so it gets another kind of start
            systems.append(self.predicting(n_states))
        best = max(map(refined, systems), key=lambda result: result.objective)
        if not np.isfinite(best.objective):
            best = refined(null_system(n_states, lags, self.rng, 0.3))
        return self._found.setdefault(key, best)

    def _promise(self, system: LinearSystem) -> float:
        cost = likelihood_cost(self.lags.excerpt, "innovation")
        try:
            with np.errstate(all="ignore"):
                value, _ = cost.function(converted(system, Structure("innovation"), 1))
        except np.linalg.LinAlgError:
            return np.inf
        return value if np.isfinite(value) else np.inf
