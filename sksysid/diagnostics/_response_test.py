"""A second opinion on a model's response to the inputs, whatever its noise model."""

from typing import Any, NamedTuple

import numpy as np

from sksysid._backend.core.excerpts import KEPT_ROWS, excerpt
from sksysid._backend.core.threads import one_blas_thread
from sksysid._backend.inference.second_opinion import Opinion, second_opinion
from sksysid.diagnostics._fitted import Evidence, gather
from sksysid.diagnostics._remainders import input_delays, remainders

_MOST_ROWS, _MOST_RECORDS = 8 * KEPT_ROWS, 64


class ResponseTest(NamedTuple):
    """Each field has the shape (n_outputs,), and is NaN if there is too little data."""

    p_value: np.ndarray  #: Small values reject the response.
    #: The size of the response's error, from 0 to 1, as a share of the response. Each
    #: frequency counts by how well the data can judge it.
    error: np.ndarray


def response_test(
    estimator: Any, u: Any = None, y: Any = None, *, records: Any = None
) -> ResponseTest:
    """Test whether the data contradict the model's response to the inputs.

    If the response is right, its simulation leaves only the disturbance. Past inputs
    then add nothing to a prediction of that remainder from its own past. This holds
    under feedback, drift and coloured noise, whatever the model says of its noise. For
    a nonlinear or unstable model, the remainder is that of the one-step predictions.

    Enough data reject any model, so read the ``error`` too. Every ``fit`` runs this
    test, and warns of a large error. The test cannot see a response that the data leave
    undetermined. The standard errors show that.

    Parameters
    ----------
    estimator : fitted estimator, or a pipeline or search that ends in one
        The model to judge. It must have inputs.
    u, y : array-like, or lists of them, default=None
        Data to judge it on, of which the test reads up to 65 536 rows of the 64 longest
        records. By default it is the training data, or the excerpt that the estimator
        kept of a long record.
    records : array-like of shape (n_samples,), default=None
        The experiment that each row belongs to.

    Returns
    -------
    test : ResponseTest
        The p-value and the size of the error, for each output.
    """
    found = opinion_on(gather(estimator, u, y, records))
    return ResponseTest(found.p_value, found.error)


def opinion_on(evidence: Evidence) -> Opinion:
    estimator = evidence.estimator
    if not estimator.n_features_in_:
        raise ValueError("A time series has no inputs to test. Use whiteness_test.")
    fit = estimator._current_fit()
    records = excerpt(evidence.records, _MOST_ROWS)[:_MOST_RECORDS]
    delays = input_delays(fit, estimator.n_features_in_).max(axis=0).astype(int)
    with one_blas_thread(), np.errstate(all="ignore"):
        return second_opinion(remainders(fit, records), delays)
