"""State-space system identification by Gaussian variational inference."""

from importlib import metadata as _metadata

from sksysid import models, signals
from sksysid._estimators.conv_smoother import GVIConvSmoother
from sksysid._estimators.pem import PEMSteadyState
from sksysid._estimators.per_sample import GVISteadyState, GVITimeVarying
from sksysid._estimators.running_filter import RunningFilter
from sksysid._estimators.saving import load, save
from sksysid._warnings import IdentificationWarning

__all__ = [
    "GVIConvSmoother",
    "GVISteadyState",
    "GVITimeVarying",
    "IdentificationWarning",
    "PEMSteadyState",
    "RunningFilter",
    "load",
    "models",
    "save",
    "signals",
]

try:
    __version__ = _metadata.version("sksysid")
except _metadata.PackageNotFoundError:  # a checkout that is not installed
    __version__ = "unknown"
