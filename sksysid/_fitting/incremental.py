"""The path of ``partial_fit``."""

from dataclasses import replace
from typing import Any

from sksysid._backend.core.compiler import double_precision
from sksysid._backend.core.contracts import Options
from sksysid._backend.engines.table import CLOSED_FORM
from sksysid._data.dataset import Dataset
from sksysid._data.digest import Digest
from sksysid._fitting.fitted import Fit, keep_excerpt, training_excerpt
from sksysid._fitting.problem import empty_digest, from_digest, stated
from sksysid._fitting.run import solved


@double_precision()
def partial_fit(
    dataset: Dataset,
    model: Any,
    options: Options,
    previous: Fit | None,
    new_record: bool,
) -> Fit:
    """Add a chunk to the lag moments, and fit all that they hold afresh."""
    problem = stated(dataset, model, options)
    if not CLOSED_FORM.supports(problem):
        raise ValueError(
            "partial_fit adds up lag moments, which describe only a LinearModel with "
            'Gaussian noise, optimizer="auto", backend="auto" and no smoother_hidden. '
            'For other settings, call fit with optimizer="adam" on a memory map.'
        )
    CLOSED_FORM.refuse_if_too_large(problem, options.n_states or 1)
    digest = empty_digest(problem, dataset.sources)
    if previous is not None:
        if model._finds_delays:  # as the first chunk showed them
            digest = replace(digest, delays=previous.attributes["input_delay_"])
        digest = _resumed(previous, digest)
    continues = previous is not None and not new_record
    digest = digest.extended(
        dataset.sources, continues=continues, verbose=options.verbose
    )
    if digest.has_gaps:
        raise ValueError(
            "y has NaN, and partial_fit needs complete rows. Pass the stretches "
            "between the gaps with new_record=True, or give the whole record to fit."
        )
    result = solved(CLOSED_FORM, from_digest(problem, digest), dataset, None)
    result.memory["digest"] = digest.to_plain()
    kept = training_excerpt(previous) if previous else []
    keep_excerpt(result, dataset.sources, kept, continues)
    return result


def _resumed(previous: Fit, wanted: Digest) -> Digest:
    if "digest" not in previous.memory:
        raise ValueError(
            "partial_fit cannot add to this fit, which had missing samples or other "
            "settings and so kept no lag moments. Start from a clone of the estimator."
        )
    digest = Digest.from_plain(previous.memory["digest"])
    if (
        digest.max_lag < wanted.max_lag
        or (digest.delays != wanted.delays).any()
        or digest.at_rest != wanted.at_rest
    ):
        raise ValueError(
            "M has grown, or input_delay or initial_state has changed, since the first "
            "chunk, and the lag moments so far do not cover that. Start from a clone "
            "of the estimator."
        )
    return digest
