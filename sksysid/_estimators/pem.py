"""The prediction-error estimator."""

from typing import Any, Self

from sksysid._checks import explaining_breakdown
from sksysid._core.options import Family
from sksysid._data.response import check_response
from sksysid._docstrings import with_shared_docs
from sksysid._estimators.base import StateSpaceEstimator
from sksysid._estimators.channels import describe_response
from sksysid._estimators.options import check_model
from sksysid._fit.plan import fit_response


@with_shared_docs
class PEMSteadyState(StateSpaceEstimator):
    """The prediction-error method with a constant-gain predictor.

    It maximises the likelihood of the one-step errors of a predictor in innovation
    form, or minimises the error of the free simulation. It needs a better start than
    the variational estimators, and ``init="auto"`` finds one.

    Parameters
    ----------
    %(model_parameters)s
    focus : {"prediction", "simulation"}, default="prediction"
        Which error is minimised. Where no model is exact, the best predictor is not
        the best simulator. With ``"simulation"`` the noise model is fitted
        afterwards, with the dynamics held.
    band : (float, float), default=None
        Only the frequencies between these two count, in radians per unit of time. It
        needs a ``LinearModel``, and a record in open loop with no missing outputs. The
        prediction focus weighs each frequency by the noise that the errors show there.
    %(optimizer_parameter)s
    %(adam_parameters)s
    %(solver_parameters)s

    Attributes
    ----------
    %(attributes)s

    See Also
    --------
    GVISteadyState : One covariance for all samples, and no window.
    GVIConvSmoother : For long records, with variables that do not grow with them.

    Examples
    --------
    >>> from sksysid import PEMSteadyState
    >>> from sksysid.datasets import make_linear_system
    >>> data = make_linear_system(2000, n_states=2, random_state=0)
    >>> estimator = PEMSteadyState(2).fit(data.u[:1500], data.y[:1500])
    >>> estimator.score(data.u[1500:], data.y[1500:]) > 0.9
    True
    """

    __module__ = "sksysid"  # pickles name the public path
    band: tuple[float, float] | None = None  # for estimators stored without one

    def __init__(
        self,
        n_states: int | str = "auto",
        *,
        model: Any = None,
        dt: float | None = None,
        screen: bool = True,
        focus: str = "prediction",
        band: tuple[float, float] | None = None,
        optimizer: str = "auto",
        backend: str = "auto",
        batch_size: int | None = None,
        learning_rate: Any = None,
        init: str = "auto",
        max_iter: int | None = None,
        tol: float = 1e-8,
        n_init: int = 1,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_states = n_states
        self.model = model
        self.dt = dt
        self.screen = screen
        self.focus = focus
        self.band = band
        self.optimizer = optimizer
        self.backend = backend
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.init = init
        self.max_iter = max_iter
        self.tol = tol
        self.n_init = n_init
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose

    @explaining_breakdown()
    def fit_response(self, frequencies: Any, response: Any, *, std: Any = None) -> Self:
        """Estimate a linear model from a measured frequency response.

        Without ``dt`` the response is taken as continuous. The matrices then have a
        short ``dt_`` of their own, and ``to_control(continuous=True)`` gives the model
        as it was fitted. A response shows no noise in time, so ``Q_`` is zero.

        Parameters
        ----------
        frequencies : array-like of shape (n_frequencies,)
            In radians per unit of time. Those outside ``band`` are left out.
        response : complex array-like of shape (n_frequencies, n_outputs, n_inputs)
            The gains, or a 1-D array for one pair. NaN is one that was not measured.
        std : array-like, default=None
            The root mean square of each gain's complex error, up to a factor for each
            output. By default it is learnt from the misfit. With ``focus="simulation"``
            all frequencies count alike, and so the peaks decide.

        Returns
        -------
        self : estimator
            The fitted estimator.
        """
        model, (criterion, options) = check_model(self.model), self._request()
        model._check_settings()
        measured = check_response(frequencies, response, std, self.dt)
        if criterion.band is not None:
            measured = measured.within(criterion.band)
        fit, dt = fit_response(model, measured, criterion.family, options)
        self._adopt(fit, describe_response(measured) | {"model_": model, "dt_": dt})
        return self

    def _family(self) -> Family:
        return "simulation" if self.focus == "simulation" else "prediction"
