"""The memory that the second-order solvers of any model need."""

from sksysid._backend.core.chunks import CHUNK
from sksysid._backend.core.contracts import Options
from sksysid._backend.core.memory import refuse_if_too_large
from sksysid._backend.core.model import Model
from sksysid._backend.engines.prediction import EXCERPT
from sksysid._backend.objectives.bound import count_factors
from sksysid._backend.objectives.elbo import make_rules

_BY_BATCHES = 'GVIConvSmoother or PEMSteadyState with optimizer="adam"'
_ADVICE = {
    "time-varying": f"Use GVISteadyState, or {_BY_BATCHES}.",
    "steady-state": f"Use fewer states or samples, or {_BY_BATCHES}.",
    "convolution": f"Lower M, or use {_BY_BATCHES}.",
    "gaps": f"Missing outputs need the time-varying family. Use {_BY_BATCHES}.",
    "errors": 'Use fewer states or samples, or optimizer="adam".',
}


def check_solver_size(
    model: Model,
    options: Options,
    n_samples: int,
    n_states: int,
    n_channels: int,
    n_free: int,
    gaps: bool = False,
) -> None:
    """Refuse, from the sizes alone, a fit that is too large for memory."""
    kind: str = options.criterion
    floats = 4.0 * n_samples * n_channels
    if kind in ("prediction", "simulation"):
        floats += 10.0 * n_samples * n_states**2  # the smoother that gives the start
        kind, n_samples = "errors", min(n_samples, EXCERPT)
    elif gaps:
        kind = "gaps"

    own_factors = gaps or kind == "time-varying"
    local = n_states + own_factors * count_factors(n_states)
    shared = n_free + (not own_factors) * count_factors(n_states)
    floats += n_samples * local * (8.0 * local + 4 * shared + 12) + 4.0 * shared**2
    if options.criterion == "convolution":
        features = n_channels * (2.0 * options.M + 1) + 1
        floats += 4 * n_samples * features + 5 * (n_states * features) ** 2
    refuse_if_too_large(8 * floats, _ADVICE[kind])

    rules = make_rules(model, n_states, options.quadrature, options.n_points)
    n_points = len((rules.pair or rules.state).weights)
    floats += 30.0 * CHUNK * n_points * n_states**2  # one chunk's intermediate values
    refuse_if_too_large(8 * floats, f"Use fewer quadrature points. {_ADVICE[kind]}")
