"""The estimator with a steady-state posterior."""

from sksysid._backend.core.contracts import Criterion
from sksysid._estimators.docstrings import with_shared_docs
from sksysid._estimators.per_sample import PerSampleEstimator


@with_shared_docs
class GVISteadyState(PerSampleEstimator):
    """Gaussian variational inference with a steady-state posterior.

    The states' posterior has a free mean at each sample and one covariance for all of
    them. That is far fewer variables than :class:`GVITimeVarying` has, and on long
    records it gives nearly the same estimates. It is the first one to try for a
    nonlinear model.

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
    GVITimeVarying : The tightest bound, with a covariance for each sample.
    GVIConvSmoother : For long records, with variables that do not grow with them.

    Examples
    --------
    >>> from sksysid import GVISteadyState
    >>> from sksysid.datasets import make_linear_system
    >>> data = make_linear_system(2000, n_states=2, random_state=0)
    >>> estimator = GVISteadyState(2).fit(data.u[:1500], data.y[:1500])
    >>> estimator.score(data.u[1500:], data.y[1500:]) > 0.9
    True
    """

    __module__ = "sksysid"  # pickles name the public path

    def _criterion(self) -> Criterion:
        return "steady-state"
