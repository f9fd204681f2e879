"""Linear Gaussian black boxes, whose best posterior has a closed form."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sksysid._core.progress import progress
from sksysid._core.records import Record
from sksysid._core.resources import one_blas_thread
from sksysid._core.system import LinearSystem
from sksysid._core.thresholds import SAME_OPTIMUM_NATS
from sksysid._core.window import WIDEST, Window
from sksysid._data.moments import LagMoments
from sksysid._engines.memory import (
    closed_form_needs,
    fits_in_memory,
    matrix_sizes,
    record_needs,
    refuse_beyond_memory,
)
from sksysid._engines.problem import Engine, Problem
from sksysid._filters.steady_covariance import (
    needed_window,
    smoother_decay,
    smoother_taps,
)
from sksysid._filters.steady_predictor import steady_predictor
from sksysid._objectives.linear.batches import Batch, batched
from sksysid._objectives.linear.convolution import ConvolutionBound
from sksysid._objectives.linear.costs import (
    Cost,
    forgetting_likelihood,
    likelihood_cost,
    steady_state_cost,
    window_cost,
)
from sksysid._objectives.linear.free_ends import kernel_loss
from sksysid._objectives.linear.lag_data import Forgetting, LagData
from sksysid._objectives.linear.long_memory import long_excerpt, remembers_long
from sksysid._optimize.linear_steps import descend, widened
from sksysid._optimize.solution import Estimate, Solution

_MAX_ITER = 2000
_THREADED_SIZE = 1500  # rows of the largest matrix, from which BLAS threads pay
_CHEAP_TAPS, _SAMPLES_PER_TAP = 260, 20  # few taps, or many samples, solve fast
_NEGLIGIBLE_NATS = 0.01
_LAST_NATS = 0.1  # twice what a step must gain, to be worth a pass over a long record


def _solve(problem: Problem, start: Estimate) -> Solution:
    fit = _Fit(problem, problem.moments.lags, len(start.linear.A))
    with one_blas_thread(max(matrix_sizes(problem, fit.n_states)) < _THREADED_SIZE):
        if problem.moments.past:
            return fit.forgetting(start.linear)
        if problem.family == "steady-state":
            return fit.steady_state(start.linear)
        if problem.family != "convolution":
            return fit.likelihood(start.linear)
        if problem.criterion.M is None:
            return fit.with_best_window(start.linear)
        return fit.convolution(start.linear)


@dataclass(frozen=True)
class _Fit:
    problem: Problem
    lags: LagData
    n_states: int

    @property
    def tol(self) -> float:
        sizes = self.n_states, self.lags.n_outputs
        return widened(self.problem.options.tol, *sizes, self.problem.structure.noise)

    def run(
        self, cost: Cost, system: LinearSystem, tol: float | None = None
    ) -> Solution:
        options, tol = self.problem.options, tol or self.tol
        settings = self._shaping(system), tol, options.max_iter or _MAX_ITER
        with progress(options.verbose, "fit") as report:
            return descend(cost, system, self.problem.structure, *settings, report)

    def _shaping(self, system: LinearSystem) -> list[Batch]:
        """Return the rows that set the basis and the preconditioner."""
        lags, data = self.lags, self.problem.moments
        if not (lags.is_short or data.past):
            with suppress(np.linalg.LinAlgError):
                predictor = steady_predictor(system)[0]
                if remembers_long(predictor, lags.batches[0]):
                    return batched(long_excerpt(data.filled_pieces)) or lags.batches
        return lags.batches

    def records(self) -> list[Record]:
        if self.lags.is_short and not self.problem.data.has_gaps:
            return self.lags.excerpt
        refuse_beyond_memory(record_needs(self.problem, self.n_states))
        return self.problem.data.records

    def has_records(self) -> bool:
        fits = fits_in_memory(record_needs(self.problem, self.n_states))
        return self.lags.is_short or bool(self.problem.data.readers) and fits

    def likelihood(self, system: LinearSystem) -> Solution:
        """From lag moments for as long as the predictor forgets within them."""
        noise, cost, solution = self.problem.structure.noise, None, None
        gaps, tol = self.problem.moments.gaps, None
        if gaps and (filled := window_cost(self.lags, system, noise)):
            # The stand-ins' optimum is some nats from the true one, and far cheaper.
            system = self.run(filled, system).linear
            tol = np.clip(_LAST_NATS / self.lags.n_samples, self.tol, 100 * self.tol)
        for _ in range(3):
            wider = window_cost(self.lags, system, noise, gaps)
            if wider is None:
                cost = likelihood_cost(self.records(), noise, self.lags.at_rest)
                return self.run(cost, system, tol)
            if wider is not cost:
                cost, solution = wider, self.run(wider, system, tol)
                system = solution.linear
        assert solution is not None
        return solution

    def steady_state(self, system: LinearSystem) -> Solution:
        return self.run(steady_state_cost(self.records(), self.lags.at_rest), system)

    def convolution(self, system: LinearSystem) -> Solution:
        window = self.problem.window
        if window.free and not any(window.spans) and self.has_records():
            return self._with_own_taps(self.steady_state(system), window.M, 0.0)
        if (
            window.free
            and window.M
            and not self._is_cheap(window.M)
            and self.has_records()
        ):
            # Free means bound every kernel from above, so one that matches them is
            # best.
            negligible = max(self.tol * self.lags.n_samples, _NEGLIGIBLE_NATS)
            if self._loss(system, window.M) < negligible:
                system = (best := self.steady_state(system)).linear
                if (loss := self._loss(system, window.M)) < negligible:
                    return self._with_own_taps(best, window.M, loss)
        build = partial(ConvolutionBound, self.lags, window, self.tol)
        bound = self.lags.remembered(("convolution", window.M), build)
        return self._with_best_kernel(bound, system)

    def forgetting(self, system: LinearSystem) -> Solution:
        records = [reader.read() for reader in self.problem.moments.past]
        M = self.problem.criterion.M
        forgetting = Forgetting(records, self.problem.criterion.forgetting)
        lengths = [len(record) for record in records]
        if M is None:
            M = min(
                needed_window(system, int(forgetting.total)),
                max(lengths) // 2 - 1,
                WIDEST,
            )
        if self.problem.family == "time-varying" or min(lengths) < 2 * M + 2:
            solution = self.run(forgetting_likelihood(forgetting), system)
            return replace(solution, family="time-varying")
        moments = [LagMoments.of(np.hstack([y, u]), 2 * M + 1) for u, y in records]
        window = Window.of(lengths, M, "free", self.lags.mean)
        bound = ConvolutionBound(
            LagData(records, moments), window, self.tol, forgetting
        )
        return self._with_best_kernel(bound, system)

    def _with_best_kernel(
        self, bound: ConvolutionBound, system: LinearSystem
    ) -> Solution:
        solution = self.run(Cost(bound, bound.n_samples), system)
        if np.isfinite(solution.objective):
            solution.kernel = bound.kernel(solution.linear)
        return solution

    def with_best_window(self, system: LinearSystem) -> Solution:
        """The window follows from a fit that has none."""
        n_samples, widest = self.lags.n_samples, (self.lags.moments[0].max_lag - 1) // 2
        streamed = window_cost(self.lags, system, "independent")
        best = None if streamed or not self.has_records() else self.steady_state(system)
        if reference := self.run(streamed, system) if streamed else best:
            system = reference.linear
        M = min(needed_window(system, n_samples), max(self.lags.lengths) // 2)
        can_widen = self.problem.criterion.boundary == "free" and self.has_records()
        # A long record stays out of memory, if the widest window of its moments serves.
        rival = streamed if widest < M and not self.lags.is_short else None
        if not can_widen or ((widest >= M or rival) and self._is_cheap(min(M, widest))):
            problem = self.problem.with_criterion(M=min(M, widest))
            solution = replace(self, problem=problem).convolution(system)
            if not can_widen:
                return solution
            # With almost no noise, rounding can defeat the equations of the kernel.
            is_sound = solution.converged or self.problem.options.max_iter
            lost = rival(solution.linear)[0] - rival(system)[0] if rival else 0.0
            if is_sound and lost < SAME_OPTIMUM_NATS * len(system.A):
                return solution
        best = best or self.steady_state(system)
        return self._with_own_taps(best, *self._wide_enough(best.linear, M))

    def _wide_enough(self, system: LinearSystem, M: int) -> tuple[int, float]:
        """Return a window from ``M`` on that loses next to nothing, and that loss."""
        before = np.inf
        while not (loss := self._loss(system, M)) < 10 * _NEGLIGIBLE_NATS:
            if before <= loss < np.inf:  # only rounding is left, under a singular Q
                return M, 0.0
            before, more = loss, M
            if loss < np.inf:  # it falls with the square of the taps that are cut off
                decay = np.clip(smoother_decay(system), 1e-3, 1 - 1e-9)
                more = int(np.log(_NEGLIGIBLE_NATS / loss) / np.log(decay) / 2)
            M = min(M + min(max(more, M // 8), M) + 1, max(self.lags.lengths) // 2)
        return M, loss

    def _is_cheap(self, M: int) -> bool:
        n_taps = (2 * M + 1) * (self.lags.n_inputs + self.lags.n_outputs)
        return n_taps <= max(_CHEAP_TAPS, self.lags.n_samples / _SAMPLES_PER_TAP)

    def _loss(self, system: LinearSystem, M: int) -> float:
        """What the model's own smoother loses, if it is cut off at the window."""
        if max(self.lags.lengths) < 2 * M + 2:
            return 0.0
        try:
            return kernel_loss(
                system, smoother_taps(system, M), self.records(), self.lags.at_rest
            )
        except np.linalg.LinAlgError:
            return np.inf

    def _with_own_taps(self, best: Solution, M: int, loss: float) -> Solution:
        if np.isfinite(best.objective):
            best.kernel = smoother_taps(best.linear, M)
            best.objective -= max(loss, 0) / best.n_samples
        return best


def _supports(problem: Problem) -> bool:
    form, is_wanted = problem.fitter.linear_form, problem.options.backend == "auto"
    return bool(form and form.closed) and is_wanted and not problem.has_network


CLOSED_FORM = Engine(
    "closed forms, by scoring", _solve, closed_form_needs, ("auto", "newton"), _supports
)
