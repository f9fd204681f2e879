"""The user's side of the stored pickles, which name this module. Only add to it."""

import jax.numpy as jnp
from jax.scipy.stats import norm

from sksysid.models import LinearModel, StateSpaceModel


def transition(x, u, p):
    return p["a"] * x + p["b"] * u


def drift(x, u, p):
    return (p["gain"] * u - x) / p["tau"]


def output(x, u, p):
    return x


def first_state(u0, p):
    return u0


def matrices(p):
    return [[-1 / p["tau"]]], [[p["gain"] / p["tau"]]], [[1.0]], [[0.0]]


class OwnDensities(StateSpaceModel):
    def transition_mean(self, x, u, u_next, p):
        return transition(x, u, p)

    def transition_logpdf(self, x_next, x, u, u_next, p):
        return norm.logpdf(x_next, transition(x, u, p), jnp.exp(p["log_w"])).sum()

    def measurement_mean(self, x, u, p):
        return x

    def measurement_logpdf(self, y, x, u, p):
        return norm.logpdf(y, x, 0.1).sum()


class OwnLinearModel(LinearModel):
    pass


def curved(x, u, p):
    return p["a"] * x + p["b"](u)
