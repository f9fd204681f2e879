"""The parts of docstrings that estimators, models, diagnostics or displays share."""

import inspect
import re
from typing import TypeVar

Documented = TypeVar("Documented")

_SHARED = {
    "noise_parameters": """
noise : {"gaussian", "student-t"}, default="gaussian"
    Distribution of the measurement noise. Student t withstands outliers; its
    degrees of freedom are estimated.
process_noise : "diagonal", float, array-like or callable, default=None
    Covariance of the process noise over one sample. None estimates a full matrix, and
    ``"diagonal"`` a variance for each state. Otherwise it is one variance, a variance
    for each state, a matrix, or a function of ``p`` or of ``(x, u, p)`` that returns
    one of these. A variance may be 0.
measurement_noise : "diagonal", float, array-like or callable, default=None
    Covariance of the measurement noise, in the same forms, but never 0.
initial_state : tuple, default=None
    Mean and covariance of the first state. The mean is a vector, a row for each record,
    or a function of ``(u0, p)``, with ``u0`` the record's first input. A variance of 0
    is a state that is known exactly. The default is a wide normal density, scaled to
    the data.
""",
    "sensor_parameters": """
input_delay : "auto", float, Param or list of them, default="auto"
    Dead time in the unit of ``dt``, or else in samples, for all inputs or for each. It
    need not be a whole number of samples. A `Param` is estimated, as
    ``params_["input_delay"]``. ``"auto"`` adds those that the data show.
input_noise : float, Param or list of them, default=None
    The variance of white noise on the logged inputs, which the plant never saw.
output_filter : "auto", tuple, list or None, default="auto"
    The digital low-pass filter that the outputs and their noise went through, as
    ``(b, a)``, or ``(b, a, "both ways")`` for ``filtfilt``. A list has one, or None,
    for each output. ``"auto"`` finds a Butterworth filter from their spectra.
""",
    "model_parameters": """
n_states : int or "auto", default="auto"
    Order of the model, which is practical up to 60 for a black box. ``"auto"`` takes
    the order of a grey-box model, and otherwise picks it from the data.
model : model from :mod:`sksysid.models`, default=None
    What is estimated. None is ``LinearModel()``, a linear black box.
dt : float, default=None
    Sampling time. By default it is the model's, else the time index's, else 1.
    Two that disagree are an error. For uneven times it is the median interval.
screen : bool, default=True
    Whether to set aside what the sensors and the logger did to the record: spikes,
    dropouts, stuck, bridged and clipped stretches, jumps of level, and angles that
    wrap. False takes every value as measured. The data are never changed.
""",
    "quadrature_parameters": """
quadrature : str, default="auto"
    Rule for the expectations of a nonlinear model: ``"gauss-hermite"``,
    ``"unscented"``, ``"monte-carlo"`` or ``"qmc"``. ``"auto"`` picks one whose cost
    stays moderate. Linear Gaussian models need none.
n_points : int, default=None
    Points per axis for ``"gauss-hermite"`` (at most 100), and in all for
    ``"monte-carlo"`` and ``"qmc"`` (at most 20 000).
""",
    "optimizer_parameter": """
optimizer : {"auto", "newton", "trust-constr", "adam"}, default="auto"
    ``"auto"`` is the fastest for the model. ``"newton"`` is a damped second-order
    method, which suits a few states, and ``"trust-constr"`` is SciPy's, with
    Hessian-vector products. ``"adam"`` takes mini-batches, and is for the estimators
    that have a ``batch_size``.
""",
    "solver_parameters": """
backend : {"auto", "jax"}, default="auto"
    ``"auto"`` fits a linear Gaussian black box by closed forms, which are far faster.
    ``"jax"`` fits it through the objective and derivatives of JAX, as any other model.
init : {"auto", "zeros"}, default="auto"
    ``"auto"`` is the best start that is known for the model, such as a subspace
    estimate. ``"zeros"`` is the null start. Grey-box parameters start at the values
    in their ``params`` in both cases.
max_iter : int, default=None
    Most iterations, or epochs for Adam. None leaves it to the solver.
tol : float, default=1e-8
    The fit has converged when the objective per sample gains less than this.
n_init : int, default=1
    Number of starts. The best result is kept.
warm_start : bool, default=False
    Whether ``fit`` starts from the previous fit. That keeps its order, even with
    ``n_states="auto"``.
random_state : int, Generator, RandomState or None, default=None
    Seed of random starts, quadrature points and mini-batches. None is a fixed seed,
    so fits are repeatable by default.
verbose : int, default=0
    With 1, long loops show a progress bar with the objective.
""",
    "adam_parameters": """
batch_size : int, default=None
    Contiguous samples in each mini-batch of Adam. None leaves it to the solver.
learning_rate : float or optax schedule, default=None
    Adam's first step size, which then decays exponentially, or a whole schedule.
    None leaves it to the solver.
""",
    "estimator": """
estimator : fitted estimator, or a pipeline or search that ends in one
    The model.
""",
    "filter_parameters": """
x0 : array-like of shape (n_states,), default=None
    The mean of the first state. By default it is that of the model's prior.
P0 : float or array-like, default=None
    Its covariance: one variance, one for each state, or a matrix. By default a given
    ``x0`` is exact, and otherwise it is that of the prior.
process_noise, measurement_noise : float or array-like, default=None
    Covariances in the same forms, to replace ``Q_`` and ``R_``. New ones are
    independent of each other.
""",
    "operating_point": """
u0 : array-like of shape (n_inputs,), default=None
    A nonlinear model is linearised where these inputs hold it still.
x0 : array-like of shape (n_states,), default=None
    Or it is linearised at this state, which need not be an equilibrium. ``u0`` is then
    by default the mean input of training.
""",
    "records": """
records : array-like of shape (n_samples,), default=None
    The experiment that each row belongs to.
""",
    "style_and_display": """
**style : dict
    As for :meth:`plot`.

Returns
-------
display : object
    The drawn display.
""",
    "bound_attribute": """
lower_bound_ : float
    The evidence lower bound with all constants, per sample that it covers.
""",
    "attributes": """
params_ : dict
    The estimated parameters, in the user's units like all attributes. That of a
    :class:`~sksysid.models.Curve` is the fitted curve, which can be called.
params_std_ : dict
    Standard errors of the parameters of a grey-box model.
params_cov_ : ndarray of shape (n_entries, n_entries)
    Covariance of all entries of a grey box's ``params_``. Fixed ones have zeros.
    ``params_labels_`` names its rows.
A_, B_, C_, D_ : ndarray
    Matrices of a linear model. With each input delayed by its ``input_delay_``,
    ``x[k+1] = A x[k] + B u[k] + state_offset + w[k]`` and
    ``y[k] = C x[k] + D u[k] + output_offset + v[k]``.
Q_, R_, S_ : ndarray
    Covariance of ``w``, of ``v``, and between the two, for a linear model.
state_offset_, output_offset_ : ndarray
    Constant terms of a linear model, of shapes (n_states,) and (n_outputs,).
input_delay_ : ndarray of shape (n_inputs,)
    Delay of each input, in samples. A physical model's may be fractional, and a
    ``ProcessModel`` with several outputs has a row for each.
output_filter_ : list of length n_outputs
    The filter of each output of a physical model, or None, as in ``output_filter``.
paths_ : ndarray of bool of shape (n_outputs, n_inputs)
    The paths that the data show, of a ``ProcessModel``, or that a ``PolynomialModel``
    has.
disturbance_ : list of str
    The kind of each output's disturbance, for a ``ProcessModel``.
gain_ : ndarray of shape (n_states, n_outputs)
    Gain of the steady-state predictor on its errors ``e``. For a linear model
    ``x[k+1] = A x[k] + B u[k] + state_offset + gain e[k]``. Other models have one only
    from PEM, and there it acts before the transition: ``x[k+1] = f(x[k] + gain e[k])``.
state_mean_ : ndarray of shape (n_states,)
    Mean state of the training data, from which ``predict`` starts by default.
order_selection_ : dict
    With ``n_states="auto"``, the ``"orders"`` that were tried, their
    ``"criterion"`` (lower is better) and the ``"singular_values"`` of the start.
screening_ : list of Bunch
    Each find of the screening, with its ``kind``, its ``record``, its ``output`` or
    ``input`` (a column, and None for the other) and its ``rows``. ``measured`` has
    their values, and ``mended`` what was fitted in their place, with NaN for nothing.
    A jump or a wrap has the first row after it, and a ``size``.
n_states_ : int
    Order of the fitted model.
n_parameters_ : int
    Number of identifiable parameters, which the information criteria use.
dt_ : float
    Sampling time.
model_ : model
    The copy of ``model`` that was fitted.
n_iter_ : int
    Steps, or epochs of Adam, in the run that gave the model. The search for its
    start, other starts, and runs under other priors do not count.
converged_ : bool
    Whether that run came to rest at an optimum: its steps gain less than ``tol``, and
    the curvature promises little more. Adam is held to 0.001 per sample, and a network
    only has to level off. If not, a ``ConvergenceWarning`` gave the cause.
objective_history_ : ndarray of shape (n_steps + 1,)
    The objective per sample at the start of that run, and of its best model after each
    step. The changes include any penalty, and the last entry is free of it.
n_samples_ : int
    Rows of the training data.
n_features_in_, n_outputs_ : int
    Number of inputs and of outputs.
feature_names_in_ : ndarray of shape (n_inputs,)
    Column names of ``u``, if it was a frame with text labels.
input_names_, output_names_ : list of str
    Names of the channels in messages, reports and plots.
""",
}


def with_shared_docs(documented: Documented) -> Documented:
    """Fill each ``%(name)s`` line of a docstring with the shared text."""
    if documented.__doc__:  # python -OO strips docstrings
        shared = {name: text.strip() for name, text in _SHARED.items()}
        text = inspect.cleandoc(documented.__doc__)
        documented.__doc__ = re.sub(r"%\((\w+)\)s", lambda own: shared[own[1]], text)
    return documented
