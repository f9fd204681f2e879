"""Descriptions of plants: what the estimators fit."""

from sksysid.models._base import StateSpaceModel
from sksysid.models._param import Param
from sksysid.models.linear.model import LinearModel
from sksysid.models.neural.model import NeuralModel
from sksysid.models.nonlinear.model import NonlinearModel
from sksysid.models.physical.continuous import ContinuousModel
from sksysid.models.physical.discrete import DiscreteModel
from sksysid.models.physical.duffing import Duffing
from sksysid.models.physical.linear_grey_box import LinearGreyBox
from sksysid.models.process.model import ProcessModel
from sksysid.models.process.polynomial import PolynomialModel

__all__ = [
    "ContinuousModel",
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
