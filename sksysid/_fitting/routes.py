"""The choice of a route for a model and its options."""

from typing import Any

from sksysid._backend.core.contracts import Options, System
from sksysid._data.dataset import Dataset
from sksysid._data.digest import Digest, MissingSamples
from sksysid._fitting.black_box import fit_black_box, restore_black_box
from sksysid._fitting.excerpt import keep_excerpt
from sksysid._fitting.grey_box import fit_grey_box, restore_grey_box
from sksysid._fitting.linear import fit_linear, refuse_large_problem
from sksysid._fitting.linear_attributes import restore_linear
from sksysid._fitting.preparation import empty_digest, prepare, prepare_digest
from sksysid._fitting.result import Fit
from sksysid.models import LinearModel


def _is_tuned(model: Any, options: Options) -> bool:
    """Whether the posterior can be solved for in closed form."""
    return (
        type(model) is LinearModel
        and model.noise == "gaussian"
        and options.optimizer in ("auto", "newton")
        and not options.smoother_hidden
    )


def fit(dataset: Dataset, model: Any, options: Options, previous: Fit | None) -> Fit:
    """Fit a model, from the ``previous`` fit if there is one."""
    model._check_settings()
    if _is_tuned(model, options):
        refuse_large_problem(dataset, options)
        prepared = prepare(dataset, model, options)
        result = fit_linear(prepared, dataset, model, options, previous)
        if options.criterion == "convolution" and not prepared.lags.has_gaps:
            result.memory["digest"] = prepared.digest.to_plain()
    elif isinstance(model, LinearModel):
        result = fit_black_box(dataset, model, options, previous)
    else:
        result = fit_grey_box(dataset, model, options, previous)
    keep_excerpt(result, dataset)
    return result


def partial_fit(
    dataset: Dataset,
    model: Any,
    options: Options,
    previous: Fit | None,
    new_record: bool,
) -> Fit:
    """Add a chunk to the lag moments, and fit all that they hold afresh."""
    model._check_settings()
    if not _is_tuned(model, options):
        raise ValueError(
            "partial_fit adds up lag moments, which describe only a LinearModel with "
            'Gaussian noise, optimizer="auto" and no smoother_hidden. For other '
            'settings, call fit with optimizer="adam" on a memory map.'
        )
    refuse_large_problem(dataset, options)
    digest = empty_digest(dataset, model, options)
    if previous is not None:
        digest = _resumed(previous, digest)
    continues = previous is not None and not new_record
    try:
        digest = digest.extended(
            dataset.sources, continues=continues, verbose=options.verbose
        )
    except MissingSamples:
        raise ValueError(
            "y has NaN, and partial_fit needs complete rows. Pass the stretches "
            "between the gaps with new_record=True, or give the whole record to fit."
        ) from None
    prepared = prepare_digest(digest, model, len(dataset.output_names))
    result = fit_linear(prepared, dataset, model, options, None)
    result.memory["digest"] = digest.to_plain()
    keep_excerpt(result, dataset, previous, continues)
    return result


def _resumed(previous: Fit, wanted: Digest) -> Digest:
    if "digest" not in previous.memory:
        raise ValueError(
            "partial_fit cannot add to this fit, which had missing samples or other "
            "settings and so kept no lag moments. Start from a clone of the estimator."
        )
    digest = Digest.from_plain(previous.memory["digest"])
    if digest.max_lag < wanted.max_lag or (digest.delays != wanted.delays).any():
        raise ValueError(
            "M has grown or input_delay has changed since the first chunk, and the lag "
            "moments so far do not cover that. Start from a clone of the estimator."
        )
    return digest


def restore(model: Any, fitted: Fit) -> System:
    """The fitted model, ready to simulate, predict and smooth."""
    if type(model) is LinearModel and model.noise == "gaussian":
        return restore_linear(fitted.attributes)
    if isinstance(model, LinearModel):
        return restore_black_box(model, fitted)
    return restore_grey_box(model, fitted)
