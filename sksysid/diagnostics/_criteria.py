"""Information criteria."""

import math
from typing import Any, NamedTuple

import numpy as np

from sksysid._docstrings import with_shared_docs
from sksysid.diagnostics._fitted import Evidence, gather


class InformationCriteria(NamedTuple):
    """The likelihood, and its penalised forms, of which lower is better."""

    log_likelihood: float  #: Total over the samples.
    aic: float  #: Akaike's criterion.
    aicc: float  #: Akaike's criterion, corrected for few samples.
    bic: float  #: The Bayesian criterion.
    n_parameters: int  #: Identifiable parameters of the model.
    n_samples: int  #: Rows with at least one measured output.


@with_shared_docs
def information_criteria(
    estimator: Any, u: Any = None, y: Any = None, *, records: Any = None
) -> InformationCriteria:
    """Compute AIC, AICc and BIC, to compare models of the same data.

    Parameters
    ----------
    estimator : fitted estimator, or a pipeline or search that ends in one
        The model to judge.
    u, y : array-like, or lists of them, default=None
        The training data. By default it is what the estimator kept of it, which for
        a long record is an excerpt; ``n_samples`` of the result says how much.
    %(records)s

    Returns
    -------
    criteria : InformationCriteria
        The criteria and the counts behind them.
    """
    return criteria_of(gather(estimator, u, y, records))


def criteria_of(evidence: Evidence) -> InformationCriteria:
    system = evidence.estimator._system()
    total = float(sum(map(system.log_likelihood, evidence.records)))
    k = int(evidence.estimator.n_parameters_)
    observed = np.concatenate([~np.isnan(record.y) for record in evidence.records])
    n_samples, spare = int(observed.any(axis=1).sum()), int(observed.sum()) - k - 1
    aic = 2 * k - 2 * total
    aicc = aic + 2 * k * (k + 1) / spare if spare > 0 else math.inf
    bic = k * math.log(max(n_samples, 1)) - 2 * total
    return InformationCriteria(total, aic, aicc, bic, k, n_samples)
