"""The memory that the mini-batch solver needs."""

from dataclasses import replace
from typing import Any

from sksysid._backend.core.contracts import Options
from sksysid._backend.core.memory import refuse_if_too_large
from sksysid._backend.engines.mini_batch import LARGEST_DEFAULT_BATCH, by_batches
from sksysid._backend.engines.prediction import EXCERPT
from sksysid._backend.objectives.elbo import make_rules
from sksysid._fitting.solver_size import check_solver_size


def check_batch_size(
    model: Any, options: Options, n_samples: int, n_states: int, n_channels: int
) -> None:
    """Refuse, from the sizes alone, networks or batches too large for memory."""
    in_model, in_smoother = getattr(model, "hidden", ()), options.smoother_hidden
    features, copies = 0.0, 2  # runs of a predictor overlap by half
    if options.criterion == "convolution":
        features = n_channels * (2.0 * options.M + 1)
        rules = make_rules(model, n_states, options.quadrature, options.n_points)
        copies = len((rules.pair or rules.state).weights)
    width = n_states + n_channels + 2.0 * sum(in_model)
    rows = min(options.batch_size or LARGEST_DEFAULT_BATCH, n_samples)
    floats = 6 * rows * (copies * width + sum(in_smoother) + features)
    floats += 20 * sum(
        float(size) ** 2 for size in (*in_model, *in_model, *in_smoother)
    )
    floats += 5 * features**2 + 2 * features * EXCERPT
    refuse_if_too_large(
        8 * floats, "Lower batch_size, M, or the widths in hidden or smoother_hidden."
    )


def check_any_solver_size(
    model: Any,
    options: Options,
    n_samples: int,
    n_states: int,
    n_channels: int,
    n_free: int,
    gaps: bool,
) -> None:
    """`check_solver_size`, or that of mini-batches and of their pilot fit."""
    if by_batches(options):
        check_batch_size(model, options, n_samples, n_states, n_channels)
        options, n_samples = (
            replace(options, optimizer="newton"),
            min(n_samples, EXCERPT),
        )
    check_solver_size(model, options, n_samples, n_states, n_channels, n_free, gaps)
