"""The densities of a `StateSpaceModel`, as the backend's `Equations`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from sksysid._core.densities import cholesky, normal_logpdf
from sksysid._core.equations import Params, Traits, at_rest
from sksysid._core.priors import weak_penalty
from sksysid._core.records import Record, Step
from sksysid.models._abilities import Constants, twin_of
from sksysid.models._base import StateSpaceModel
from sksysid.models._freezing import at_step, freeze, split


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class ModelEquations:
    """They can be compiled once any user's code in them is `frozen`."""

    model: StateSpaceModel  # a private copy, which holds the constants
    traits: Traits
    priors: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: StateSpaceModel, constants: Constants | None = None) -> Self:
        model = twin_of(model, _constants=constants or Constants())
        return cls(model, model._traits())

    def frozen(self, p: Params, record: Record) -> Self:
        """Return them with the user's code as it now computes, for such arguments."""
        step, n_outputs = record.typical_step(), record.y.shape[1]
        return replace(self, model=freeze(self.model, p, step, n_outputs))

    def with_constants(self, **changes: Any) -> Self:
        constants = replace(self.constants, **changes)
        traits = replace(self.traits, per_record=constants.per_record)
        model = twin_of(self.model, _constants=constants)
        return replace(self, model=model, traits=traits)

    @property
    def constants(self) -> Constants:
        return self.model._constants

    @property
    def longest_step(self) -> float:
        return self.constants.longest_step

    def at(self, step: Step, p: Params) -> tuple[StateSpaceModel, Params]:
        """Return the model and the parameters as the densities see them at one step."""
        return at_step(self.model, step), self.model._during(step, p)

    def transition_logpdf(
        self, x_next: Array, x: Array, step: Step, p: Params
    ) -> Array:
        model, p = self.at(step, p)
        return model.transition_logpdf(x_next, x, *model._arriving(step, p), p)

    def transition_mean(self, x: Array, step: Step, p: Params) -> Array:
        model, p = self.at(step, p)
        return model.transition_mean(x, *model._arriving(step, p), p)

    def transition_covariance(self, x: Array, step: Step, p: Params) -> Array:
        model, p = self.at(step, p)
        return model.transition_covariance(x, *model._arriving(step, p), p)

    def measurement_logpdf(self, y: Array, x: Array, step: Step, p: Params) -> Array:
        model, p = self.at(step, p)
        return model.measurement_logpdf(y, x, model._arriving(step, p)[0], p)

    def measurement_mean(self, x: Array, step: Step, p: Params) -> Array:
        model, p = self.at(step, p)
        return model.measurement_mean(x, model._arriving(step, p)[0], p)

    def measurement_covariance(self, x: Array, step: Step, p: Params) -> Array:
        model, p = self.at(step, p)
        return model.measurement_covariance(x, model._arriving(step, p)[0], p)

    def prior_logpdf(self, x: Array, step: Step, p: Params) -> Array:
        if self.traits.at_rest:
            mean, covariance = at_rest(self, step, p)
            return normal_logpdf(x - mean, cholesky(covariance))
        model, own = self.at(step, p)
        return model.prior_logpdf(x, own | {"initial_mean": self.first_mean(step, p)})

    def first_mean(self, step: Step, p: Params) -> Array:
        return self.model._first_mean(step, self.model._during(step, p))

    def penalty(self, p: Params, gain: Array | None = None) -> Array:
        own = jnp.asarray(self.model.penalty(p), dtype=float)
        return own - self.model._log_prior(p) + weak_penalty(self.priors, p, gain)

    def prepared(self, step: Step, p: Params) -> Self:
        model, p = self.at(step, p)
        if (matrices := model._shared_matrices(p)) is None:
            return self
        return replace(self, model=twin_of(self.model, _matrices=matrices))

    def tree_flatten(self) -> tuple[tuple[dict[str, Any]], tuple]:
        data, settings = self._parts
        return (data,), (type(self.model), settings, self.traits, self.priors)

    @classmethod
    def tree_unflatten(cls, static: tuple, children: tuple) -> Self:
        kind, settings, traits, priors = static
        model = object.__new__(kind)
        vars(model).update(settings, **children[0])
        equations = cls(model, traits, priors)
        vars(equations)["_parts"] = children[0], settings
        return equations

    @cached_property
    def _parts(self) -> tuple[dict[str, Any], tuple]:
        return split(self.model)
