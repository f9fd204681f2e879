"""Simulated experiments with a known answer."""

from sksysid.datasets._aircraft import make_aircraft
from sksysid.datasets._duffing import make_duffing
from sksysid.datasets._linear import make_linear_system
from sksysid.datasets._quadrotor import make_quadrotor
from sksysid.datasets._structure import make_structure

__all__ = [
    "make_aircraft",
    "make_duffing",
    "make_linear_system",
    "make_quadrotor",
    "make_structure",
]
