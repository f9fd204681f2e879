"""What a fit optimises, and how it searches for the optimum."""

from dataclasses import dataclass
from typing import Any, Literal

Family = Literal[
    "time-varying", "steady-state", "convolution", "prediction", "simulation"
]
# The cause for which a variational fit frees ``S``. Its states then follow from the
# outputs, and its bound is the likelihood.
CORRELATED = "correlated noises"
# The family of a convolution smoother whose noise a steady-state posterior finished.
STEADY_NOISE = "convolution, steady noise"
MAX_STATES = 200
TRANSIENT = {"stored": False}  # the metadata of a field that a pickle leaves out


@dataclass(frozen=True)
class Criterion:
    """What a fit optimises: the ELBO of one family, or a predictor's errors."""

    family: Family
    M: int | None = None  # None leaves the window to be found
    boundary: str = "auto"
    smoother_hidden: tuple[int, ...] = ()
    quadrature: str = "auto"
    n_points: int | None = None
    forgetting: float = 1.0
    priors: tuple[str, ...] = ()  # the weak ones that are in force
    screen: bool = False  # whether to set aside what the sensors and the logger did
    band: tuple[float, float] | None = None  # the only frequencies that count
    varying: str = ""  # what, beside gaps, makes the posterior differ between samples


@dataclass(frozen=True)
class Options:
    """How the optimum is searched for. ``None`` leaves the choice to the solver."""

    n_states: int | None = None
    optimizer: str = "auto"
    backend: str = "auto"
    init: str = "auto"  # or "zeros"; or within a fit, "near" the optimum
    max_iter: int | None = None
    tol: float = 1e-8  # on the objective per sample
    n_init: int = 1
    warm_start: bool = False
    seed: int = 0
    verbose: int = 0
    batch_size: int | None = None
    learning_rate: Any = None  # a number or an optax schedule
