"""The estimator with a time-varying posterior."""

from sksysid._backend.core.contracts import Criterion
from sksysid._estimators.docstrings import with_shared_docs
from sksysid._estimators.per_sample import PerSampleEstimator


@with_shared_docs
class GVITimeVarying(PerSampleEstimator):
    """Gaussian variational inference with a time-varying posterior.

    The states' posterior is a Gaussian Markov chain with its own mean and covariance
    at each sample, so its bound is the tightest of the three families. For a linear
    Gaussian model the bound reaches the log-likelihood, also with missing samples.
    Memory grows with the length of the record.

    Parameters
    ----------
    %(model_parameters)s
    %(quadrature_parameters)s
    optimizer : {"auto", "newton", "trust-constr"}, default="auto"
        ``"newton"`` is a damped Newton method on the sparse Hessian, and
        ``"trust-constr"`` is SciPy's, with Hessian-vector products. ``"auto"`` is
        the fastest route for the model.
    %(solver_parameters)s

    Attributes
    ----------
    %(bound_attribute)s
    %(attributes)s

    See Also
    --------
    GVISteadyState : One covariance for all samples, and no window.
    GVIConvSmoother : For long records, with variables that do not grow with them.

    Examples
    --------
    >>> from sksysid import GVITimeVarying
    >>> from sksysid.datasets import make_linear_system
    >>> data = make_linear_system(2000, n_states=2, random_state=0)
    >>> estimator = GVITimeVarying(2).fit(data.u[:1500], data.y[:1500])
    >>> estimator.score(data.u[1500:], data.y[1500:]) > 0.9
    True
    """

    __module__ = "sksysid"  # pickles name the public path

    def _criterion(self) -> Criterion:
        return "time-varying"
