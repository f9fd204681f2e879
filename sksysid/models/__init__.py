"""Descriptions of plants: what the estimators fit."""

from sksysid.models._base import StateSpaceModel
from sksysid.models._continuous import ContinuousModel
from sksysid.models._curve import Curve
from sksysid.models._discrete import DiscreteModel
from sksysid.models._duffing import Duffing
from sksysid.models._linear import LinearModel
from sksysid.models._linear_grey_box import LinearGreyBox
from sksysid.models._neural import NeuralModel
from sksysid.models._nonlinear import NonlinearModel
from sksysid.models._param import Param
from sksysid.models._polynomial import PolynomialModel
from sksysid.models._process import ProcessModel

__all__ = [
    "ContinuousModel",
    "Curve",
    "DiscreteModel",
    "Duffing",
    "LinearGreyBox",
    "LinearModel",
    "NeuralModel",
    "NonlinearModel",
    "Param",
    "PolynomialModel",
    "ProcessModel",
    "StateSpaceModel",
]

# Pickles name the public path, so the private modules are free to move.
for _name in __all__:
    globals()[_name].__module__ = __name__
