"""From data to the best linear model: order, starts, then the objective itself."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sksysid._backend.core.contracts import Options, Record
from sksysid._backend.core.progress import Report, progress, silent
from sksysid._backend.core.system import LinearSystem
from sksysid._backend.linear.algebra import spectral_radius
from sksysid._backend.linear.chart import Noise, Structure
from sksysid._backend.linear.costs import (
    Cost,
    likelihood_cost,
    moment_cost,
    predictor_memory,
    with_lively_noise,
)
from sksysid._backend.linear.lag_data import LagData
from sksysid._backend.solvers.scoring import Descent, descend
from sksysid._backend.solvers.weak_priors import (
    damped,
    descend_preferring_stable,
    never_forgets,
)
from sksysid._backend.starts.linear import Starts, converted, null_system
from sksysid._backend.starts.order import select_order

DEFAULT_MAX_ITER = 2000
_START_ITER = 40
_N_RIVALS = 3


@dataclass
class Search:
    """One search for a model, on data in units of their own spread."""

    lags: LagData
    structure: Structure
    options: Options

    def __post_init__(self) -> None:
        self.order_selection: dict[str, np.ndarray] | None = None
        self.needed_damping = False
        self._rng = np.random.default_rng(self.options.seed)
        self._moment_costs: dict[tuple[int, Noise], Cost] = {}

    @cached_property
    def starts(self) -> Starts:
        return Starts(self.lags, self.structure)

    def order(self) -> int:
        if self.options.n_states is not None:
            return self.options.n_states
        with progress(self.options.verbose, "order") as report:

            def cost_of(order: int) -> float:
                cost = self._rivals(order, "innovation", 1 + self.lags.is_short)[0].cost
                report(-cost)
                return cost

            table = self.order_selection = select_order(self.lags, self.starts, cost_of)
        return int(table["orders"][np.argmin(table["criterion"])])

    def candidates(self, n_states: int) -> list[LinearSystem]:
        """Starts for the objective: the best known, then the random restarts."""
        noise, options = self.structure.noise, self.options
        if options.init == "zeros":
            systems = [null_system(n_states, self.lags, self._rng)]
        else:
            n_rivals = _N_RIVALS if self.lags.is_short else 1
            with progress(options.verbose, "start") as report:
                rivals = self._rivals(n_states, noise, n_rivals, report)
            systems = [rivals[0].system]
        for _ in range(options.n_init - 1):
            systems.append(null_system(n_states, self.lags, self._rng, 0.7))
        return systems

    def tolerance(self, n_states: int) -> float:
        """``tol``, widened by the entries of Q that the likelihood leaves open.

        Those matter only at a record's ends. Chasing that takes hundreds of steps,
        and changes no prediction.
        """
        hidden = max(n_states - self.lags.n_outputs, 0)
        n_open = hidden * (hidden + 1) // 2 * (self.structure.noise == "independent")
        return self.options.tol * min(1 + 2 * n_open**2, 1000)

    def optimise(self, cost: Cost, systems: list[LinearSystem]) -> Descent:
        """Minimise a cost from each start, and keep the best result."""
        lags, structure = self.lags, self.structure
        tol = self.tolerance(len(systems[0].A))
        max_iter = self.options.max_iter or DEFAULT_MAX_ITER
        with progress(self.options.verbose, "fit") as report:

            def run(cost: Cost, start: LinearSystem) -> Descent:
                return descend_preferring_stable(
                    cost, start, structure, lags, tol, max_iter, report
                )

            results = [(run(cost, start), start) for start in systems]
            best, start = min(results, key=lambda result: result[0].cost)
            noise, n_samples = structure.noise, lags.n_samples
            if np.isfinite(best.cost) and never_forgets(best.system, noise, n_samples):
                best = damped(best, cost, noise, partial(run, start=start))
                self.needed_damping = True
        return best

    def is_unstable(self, n_states: int) -> bool:
        """Whether the best predictor of this order is clearly of an unstable plant."""
        system = self._rivals(n_states, "innovation", 1)[0].system
        return spectral_radius(system.A) > 1 + 10 / self.lags.n_excerpt

    def add_noise_model(self, system: LinearSystem, records: list[Record]) -> Descent:
        """Fit innovations to a simulation model, with its dynamics held."""
        structure = Structure(
            "innovation", offset=self.structure.offset, dynamics=False
        )
        cost, results = likelihood_cost(records, "innovation"), []
        tol, excerpt = max(self.options.tol, 1e-7), self.lags.excerpt
        for ratio in (1e-3, 1.0):
            noisy = system._replace(Q=ratio * system.R[0, 0] * np.eye(len(system.A)))
            with suppress(np.linalg.LinAlgError):
                start = converted(noisy, structure, self.lags.n_samples)
                results.append(descend(cost, start, structure, excerpt, tol, 200))
        return min([Descent(system), *results], key=lambda result: result.cost)

    def fitting_window(self, system: LinearSystem, noise: Noise) -> Cost | None:
        """The cost on lag moments, if the record is long and the predictor forgets."""
        lags, widest = self.lags, self.lags.moments[0].max_lag + 1
        if lags.is_short or lags.has_gaps:
            return None
        try:
            memory = predictor_memory(system, widest)
        except np.linalg.LinAlgError:
            return None
        width = min(16 * -(-3 * memory // 32), widest)
        if memory > widest or lags.n_windows(width) < 0.98 * lags.n_samples:
            return None
        if (width, noise) not in self._moment_costs:
            self._moment_costs = {(width, noise): moment_cost(lags, width, noise)}
        return self._moment_costs[width, noise]

    def _rivals(
        self, n_states: int, noise: Noise, count: int, report: Report = silent
    ) -> list[Descent]:
        """The most promising subspace models, refined by a cheap likelihood."""
        lags, structure = self.lags, self.structure._replace(noise=noise)
        on_excerpt = likelihood_cost(lags.excerpt, noise)
        tol = max(1e-2 / lags.n_samples, 1e-6, self.tolerance(n_states))
        max_iter = min(self.options.max_iter or _START_ITER, _START_ITER)

        def refined(system: LinearSystem) -> Descent:
            cost = on_excerpt
            if noise != "output":
                cost = self.fitting_window(system, noise) or on_excerpt
            if noise == "independent":
                cost = with_lively_noise(cost)
            return descend_preferring_stable(
                cost, system, structure, lags, tol, max_iter, report
            )

        systems = sorted(self.starts.systems(n_states, self._rng), key=self._promise)
        results = [refined(system) for system in systems[:count]]
        if not any(np.isfinite(result.cost) for result in results):
            results = [refined(null_system(n_states, lags, self._rng, 0.3))]
        return sorted(results, key=lambda result: result.cost)

    def _promise(self, system: LinearSystem) -> float:
        cost = likelihood_cost(self.lags.excerpt, "innovation")
        try:
            with np.errstate(all="ignore"):
                value, _ = cost.function(converted(system, Structure("innovation"), 1))
        except np.linalg.LinAlgError:
            return np.inf
        return value if np.isfinite(value) else np.inf
