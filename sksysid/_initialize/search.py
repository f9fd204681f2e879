"""From data to the order of a black box, and to a start near its optimum."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sksysid._core.linalg import spectral_radius
from sksysid._core.options import Options
from sksysid._core.progress import Report, progress, silent
from sksysid._core.records import Reader
from sksysid._core.score import allowance, penalty
from sksysid._core.system import LinearSystem
from sksysid._filters.steady_predictor import steady_predictor
from sksysid._initialize.order import (
    MOST_AUTOMATIC_STATES,
    select_order,
    suggested_order,
)
from sksysid._initialize.relocation import relocated_system
from sksysid._initialize.resonant import ResonantSearch, is_resonant
from sksysid._initialize.rough import Starts, grown, null_system, with_coloured_noise
from sksysid._initialize.weak_priors import preferring_stable
from sksysid._objectives.linear.conversion import converted, standardise
from sksysid._objectives.linear.coordinates import Noise, Structure
from sksysid._objectives.linear.costs import (
    Cost,
    batch_cost,
    window_cost,
    with_lively_noise,
)
from sksysid._objectives.linear.lag_data import LagData
from sksysid._objectives.linear.likelihood import exact_cost
from sksysid._objectives.linear.long_memory import LONG_RECORD, long_excerpt
from sksysid._optimize.linear_steps import descend, widened
from sksysid._optimize.solution import Estimate, Solution

_ROUND_ITER, _START_ITER = 7, 30
_ROUGH_NATS = 0.05  # the gain of a step below which a start is good enough
_NOISE_NATS = 10.0  # the same for noises, which an excerpt leaves far from their best
_LARGEST_SEARCH = 16  # inputs times outputs, or states, up to which orders are climbed


@dataclass
class Search:
    """The order and the start of a black box, on data in units of their own spread.

    Each order is fitted roughly, as a predictor, from a subspace estimate, from an
    output-error estimate with white or coloured noise, and from the order below.
    """

    lags: LagData
    structure: Structure
    options: Options
    for_network: bool = False
    readers: Sequence[Reader] = ()  # of all the data, if spectra may be taken of them

    def __post_init__(self) -> None:
        self.order_selection: dict[str, np.ndarray] | None = None
        self.rng = np.random.default_rng(self.options.seed)
        self.correlates = False  # whether the start needs noises that are correlated
        self._predictors: dict[int, Solution] = {}
        self._plain: bool | None = None  # one verdict for all orders
        self._subspaces: dict[int, LinearSystem] = {}
        self._refined: dict[int, LinearSystem] = {}
        self.simulators: dict[int, LinearSystem | None] = {}

    @cached_property
    def starts(self) -> Starts:
        return Starts(self.lags, self.structure)

    @cached_property
    def resonant(self) -> ResonantSearch | None:
        """The search for a lightly damped plant, whose memory no lags can span."""
        lags, given = self.lags, self.options.n_states
        if max(lags.lengths) < LONG_RECORD or not self.readers:
            return None
        guess = given or min(
            suggested_order(lags, self.starts)[0], MOST_AUTOMATIC_STATES
        )
        if not is_resonant(rough := self._subspace(guess)):
            return None
        # Long gaps may have cut a long record into shorter pieces.
        shortest = min(max(map(len, self.readers)) // 4, LONG_RECORD)
        records = long_excerpt(self.readers, shortest if lags.missing else LONG_RECORD)
        return ResonantSearch(lags, self.structure, self.options, records, rough)

    def order(self) -> int:
        if self.options.n_states is not None:
            return self.options.n_states
        guess, correlations = suggested_order(self.lags, self.starts)
        if self.resonant:
            orders = self.resonant.predictors
            self.order_selection = orders.table() | {"singular_values": correlations}
            return self.resonant.order()
        most = min(MOST_AUTOMATIC_STATES, self.starts.most_states)
        plain = self._is_plain(max(min(guess, most), 1))
        first = min(guess, most) if plain else 1
        n_judged = self.lags.n_samples if plain else self.lags.n_excerpt
        with progress(self.options.verbose, "order") as report:

            def cost_of(order: int) -> float:
                report(objective := self.predictor(order).objective)
                return -objective + (0.0 if plain else allowance(order))

            table = select_order(self.lags, n_judged, max(first, 1), most, cost_of)
        self.order_selection = table | {"singular_values": correlations}
        return int(table["orders"][np.argmin(table["criterion"])])

    def is_ordinary(self, n_states: int) -> bool:
        """Whether its orders were compared as predictors of the excerpt."""
        return not (self.resonant or self._is_plain(n_states))

    def refined(self, system: LinearSystem, n_undriven: int) -> Solution:
        """Return a rough predictor from this start, with so many undriven states."""
        return self._best_of([system], "innovation", n_undriven=n_undriven)

    def adopt(self, predictor: Solution, n_undriven: int) -> None:
        """Start its order from this predictor, and keep its undriven states so."""
        self._predictors[predictor.n_states] = predictor
        self.structure = self.structure._replace(n_undriven=n_undriven)

    def start(self, n_states: int) -> LinearSystem:
        """The best found of this order, with the structure's form of noise."""
        if n_states not in self._refined:
            self._refined[n_states] = self._start(n_states)
        return self._refined[n_states]

    def unbound(self, n_states: int) -> LinearSystem:
        """Return a rough model with noise, which need not be stable."""
        return self.resonant.rough if self.resonant else self.predictor(n_states).linear

    def _start(self, n_states: int) -> LinearSystem:
        noise = self.structure.noise
        if found := self.resonant:
            system = (found.simulator if noise == "output" else found.predictor)(
                n_states
            )
            return self._with_own_noises(system) if noise == "independent" else system
        if noise == "innovation":
            return self.predictor(n_states).linear
        is_direct = noise == "independent" and self._is_plain(n_states)
        systems = [
            self._subspace(n_states) if is_direct else self.predictor(n_states).linear
        ]
        # The best simulator may bend its poles to mimic what a network should learn.
        rivalled = noise == "output" and not self.for_network
        if rivalled and (simulator := self.simulator(n_states)):
            systems.append(simulator)
        with progress(self.options.verbose, "start") as report:
            n_undriven = self.structure.n_undriven
            return self._best_of(systems, noise, report, n_undriven).linear

    def _with_own_noises(self, system: LinearSystem) -> LinearSystem:
        """Share a predictor's innovations between two noises, on rows that cost little.

        An accelerometer feels the very force that moves the states. No two independent
        noises can then stand for the innovations, and the predictor stays as it is.
        """
        lags, structure = self.lags, self.structure._replace(dynamics=False, priors=())
        cost, tol = self._on_excerpt("independent"), _NOISE_NATS / lags.n_excerpt
        found = descend(cost, system, structure, lags.batches, tol, _START_ITER)
        loss = -found.objective * lags.n_excerpt - self.promise(system)
        share = lags.n_excerpt / lags.n_samples  # of all that the predictor's gain won
        self.correlates = loss > share * penalty(lags.n_samples, system.S.size, 1)
        return system if self.correlates else found.linear

    def predictor(self, n_states: int) -> Solution:
        """The best found of this order."""
        if n_states in self._predictors:
            return self._predictors[n_states]
        systems = [self._subspace(n_states)]
        if not self._is_plain(n_states):
            if simulator := self.simulator(n_states):
                systems.append(simulator)
            climbs = 1 < n_states <= _LARGEST_SEARCH or n_states - 1 in self._predictors
            if climbs and np.isfinite(
                (below := self.predictor(n_states - 1)).objective
            ):
                systems.append(grown(below.linear, 0.7, self.lags, self.rng))
            if simulator := self.simulators.get(n_states - self.lags.n_outputs):
                with suppress(np.linalg.LinAlgError):
                    systems.append(with_coloured_noise(simulator, self.lags, self.rng))
        if len(systems) > 2:
            systems = sorted(systems, key=self.promise)[:2]
        return self._predictors.setdefault(
            n_states, self._best_of(systems, "innovation")
        )

    def simulator(self, n_states: int) -> LinearSystem | None:
        """A rough minimum of the output error, if there are inputs to simulate from."""
        if n_states not in self.simulators:
            record, system = max(self.lags.excerpt, key=len), None
            affordable = 0 < self.lags.n_inputs * n_states <= 4 * _LARGEST_SEARCH
            if affordable and len(record) > 2 * n_states * (self.lags.n_inputs + 2):
                with suppress(np.linalg.LinAlgError):
                    system = relocated_system(record, n_states, self.structure)
                    structure = self.structure._replace(noise="output")
                    system = standardise(system, structure, self.lags.batches)
            self.simulators[n_states] = system
        return self.simulators[n_states]

    def _subspace(self, n_states: int) -> LinearSystem:
        if n_states not in self._subspaces:
            systems = self.starts.systems(n_states, self.rng)
            self._subspaces[n_states] = min(systems, key=self.promise)
        return self._subspaces[n_states]

    def _is_plain(self, n_states: int) -> bool:
        """Whether a subspace estimate will do: white inputs and a quick predictor."""
        if self._plain is None:
            self._plain = self.lags.n_inputs * self.lags.n_outputs > _LARGEST_SEARCH
            with suppress(np.linalg.LinAlgError):
                if not self._plain and self.starts.has_white_inputs:
                    loop = steady_predictor(self._subspace(n_states))[0].closed_loop
                    self._plain = spectral_radius(loop) ** self.starts.longest < 1e-3
        return self._plain

    def _best_of(
        self,
        systems: list[LinearSystem],
        noise: Noise,
        report: Report = silent,
        n_undriven: int = 0,
    ) -> Solution:
        """After some steps on a cheap likelihood."""
        lags, n_states = self.lags, len(systems[0].A)
        structure = self.structure._replace(noise=noise, n_undriven=n_undriven)
        tol = widened(self.options.tol, n_states, lags.n_outputs, noise)
        tol = max(_ROUGH_NATS / lags.n_samples, 1e-6, tol)

        def refined(system: LinearSystem, max_iter: int) -> Solution:
            max_iter = min(self.options.max_iter or max_iter, max_iter)
            # Rivals need one cost, and the lag moments do not serve them all.
            alone = self._plain or noise != "innovation"
            cost = window_cost(lags, system, noise) if alone else None
            cost = cost or self._on_excerpt(noise)
            if noise == "independent":
                cost = with_lively_noise(cost)

            def solve(priors: tuple[str, ...], start: Estimate) -> Solution:
                searched = structure._replace(priors=priors)
                return descend(
                    cost, start.linear, searched, lags.batches, tol, max_iter, report
                )

            # A pole that hardly grows in all the data is left to the final fit.
            slack = 0.0 if noise == "output" else 1 / lags.n_excerpt
            return preferring_stable(solve, Estimate(system=system), (), noise, slack)

        # After a round, the leader goes on, and any whose pace could overtake it.
        ranked = [
            refined(s, _ROUND_ITER if len(systems) > 1 else _START_ITER)
            for s in systems
        ]
        ranked.sort(key=lambda result: -result.objective)
        best = ranked[0]
        for result in ranked if len(systems) > 1 else ():
            pace = result.history[-1] - result.history[max(result.n_iter - 3, 0)]
            if not result.converged and result.objective + 3 * pace >= best.objective:
                best = max(
                    best, refined(result.linear, _START_ITER), key=lambda r: r.objective
                )
        if np.isfinite(best.objective):
            return best
        return refined(null_system(n_states, lags, self.rng, 0.3), _START_ITER)

    def _on_excerpt(self, noise: Noise) -> Cost:
        return batch_cost(self.lags.batches, noise, self.lags.n_excerpt)

    def promise(self, system: LinearSystem) -> float:
        """The cost of any model's one-step errors on the excerpt."""
        try:
            system = converted(system, Structure("innovation"), 1)
            value, _ = exact_cost(
                system, self.lags.batches, "innovation", ceiling=-np.inf
            )
        except np.linalg.LinAlgError:
            return np.inf
        return value if np.isfinite(value) else np.inf
