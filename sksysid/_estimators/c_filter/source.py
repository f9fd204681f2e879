"""The two files of a filter, from the templates and the model's own code."""

import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sksysid._core.chunks import take
from sksysid._core.compiler import double_precision
from sksysid._core.equations import Belief, Equations
from sksysid._core.linalg import covariance_root
from sksysid._core.records import Record, Step
from sksysid._core.system import LinearSystem
from sksysid._estimators.c_filter.dialect import Dialect, as_comment
from sksysid._filters.extended import linearised_system
from sksysid._filters.update import mixture_of
from sksysid._fitted.filtered import FilteredEquations
from sksysid._fitted.steppers import ExtendedStepper, KalmanStepper
from sksysid.models import LinearModel

_MARKER = "Written by sksysid. Export the filter again in place of editing this."
_TAKEN = [
    "auto",
    "break",
    "case",
    "char",
    "const",
    "continue",
    "default",
    "do",
    "double",
    "else",
    "enum",
    "extern",
    "float",
    "for",
    "goto",
    "if",
    "inline",
    "int",
    "long",
    "main",
    "register",
    "restrict",
    "return",
    "short",
    "signed",
    "sizeof",
    "static",
    "struct",
    "switch",
    "typedef",
    "union",
    "unsigned",
    "void",
    "volatile",
    "while",
    "math",
    "string",
    "sk",
    "SK",
    "y0",
    "y1",
    "yn",
    "j0",
    "j1",
    "jn",
    "index",
    "round",
    "fmin",
    "fmax",
] + dir(math)


@dataclass(frozen=True)
class Blueprint:
    """What a running filter tells of itself."""

    estimator: Any
    usual: np.ndarray  # the inputs before any are known
    depth: int  # the recent inputs that it keeps, the present ones too
    begun: Callable[[np.ndarray], KalmanStepper | ExtendedStepper]  # at first inputs
    rows: Callable[
        [np.ndarray], Record
    ]  # the last two of those inputs, as they are read
    first: Belief  # about the model's own first state, at the usual inputs
    follows: bool  # whether its mean is the model's, which may follow the first inputs


@double_precision()
def write_c(plan: Blueprint, path: Any, dtype: Any) -> None:
    source, dialect = _checked_path(path), _checked_dialect(dtype)
    header, own = source.with_suffix(".h"), plan.estimator
    if header.exists() and _MARKER.encode() not in header.read_bytes():
        raise FileExistsError(
            f"{header} exists and was not written by sksysid. Move it, or choose "
            "another name for the filter."
        )
    stepper, writer = plan.begun(plan.usual), _Writer(plan, dialect)
    names = {"u": own.input_names_, "y": own.output_names_}
    fields = {
        "marker": _MARKER,
        "name": source.stem,
        "channels": "\n".join(
            f" * {letter}[{k}]: {as_comment(name)}".rstrip()
            for letter, channels in names.items()
            for k, name in enumerate(channels)
        ),
        "real": "float" if dialect.is_single else "double",
        "f": dialect.suffix,
        "tiny": dialect.number(1e-30 if dialect.is_single else 1e-290),
        "n_states": own.n_states_,
        "n": len(stepper.filtered.mean),
        "m": own.n_outputs_,
        "n_inputs": len(plan.usual),
        "width": max(len(plan.usual), 1),
        "depth": plan.depth,
        "dt": f"{own.dt_:g} units of time",
    }
    fields |= writer.parts(stepper, fields)
    texts = [_filled(name, fields) + "\n" for name in ("filter.h", "filter.c")]
    for target, text in zip((header, source), texts):
        target.write_text(text, encoding="ascii")


def _checked_path(path: Any) -> Path:
    source = Path(os.fspath(path))
    source = source if source.suffix else source.with_suffix(".c")
    is_name = re.fullmatch(r"(?!sk_|SK_)[A-Za-z][A-Za-z0-9_]*", source.stem)
    if source.suffix != ".c" or not is_name or source.stem in _TAKEN:
        raise ValueError(
            f"The file's name becomes that of a C struct, but is {source.name!r}. "
            "Give one of letters, digits and underscores that C does not use itself, "
            "such as 'plant.c'."
        )
    return source


def _checked_dialect(dtype: Any) -> Dialect:
    name = getattr(dtype, "__name__", str(dtype))
    if name not in ("float64", "float32"):
        raise ValueError(f'dtype must be "float64" or "float32", got {dtype!r}.')
    return Dialect(name == "float32")


def _filled(template: str, fields: dict[str, Any]) -> str:
    text = resources.files(__package__).joinpath(f"{template}.in").read_text("ascii")
    return Template(text).substitute(fields).rstrip()


class _Writer:
    """A tap is a place in the recent inputs, counted row by row from the oldest."""

    def __init__(self, plan: Blueprint, dialect: Dialect) -> None:
        self.plan, self.dialect, self.n_inputs = plan, dialect, len(plan.usual)
        places = np.arange(plan.depth * self.n_inputs, dtype=float)
        # The filter's own routing shows where each value of a step comes from.
        self.rows = plan.rows(places.reshape(plan.depth, self.n_inputs))

    def parts(
        self, stepper: KalmanStepper | ExtendedStepper, fields: dict[str, Any]
    ) -> dict[str, Any]:
        if isinstance(stepper, KalmanStepper):
            taps = self.rows.u[-1]
            model = self._linear(stepper.system, taps)
            return self._taps(taps) | {
                "model": model,
                "step": _filled("linear_step.c", fields),
            }
        if not stepper.model.traits.additive:
            raise ValueError(
                "The filter of a model with its own measurement_logpdf has no C form. "
                "Pass measurement_noise to make_filter, for normal noise in its place."
            )
        if type(self.plan.estimator.model_) is LinearModel:  # with heavy tails
            taps, step = self.rows.u.ravel(), self.rows.typical_step()
            origin, zero = 0 * stepper.filtered.mean, 0 * step.u
            step = step._replace(u=zero, u_next=zero)
            system = linearised_system(stepper.model, stepper.p, origin, step)
            B, D = (
                np.hstack([system.B, 0 * system.B]),
                np.hstack([0 * system.D, system.D]),
            )
            model = self._linear(system._replace(B=B, D=D), taps)
            model += "\n\n" + _filled("linear_parts.c", fields)
        else:
            late = [] if self.rows.past_u is None else self.rows.past_u.ravel()
            taps = np.union1d(self.rows.u, late)
            model = self._translated(stepper, taps)
        dof = stepper.p.get("log_dof")
        logs, weights = np.zeros((2, 1)) if dof is None else mixture_of(jnp.exp(dof))
        tables = {"sk_widths": np.exp(-np.array(logs) / 2), "sk_log_weights": weights}
        fields = fields | {"n_parts": len(logs), "parts": self._tables(tables)}
        return self._taps(taps) | {
            "model": model,
            "step": _filled("extended_step.c", fields),
        }

    def _tables(self, tables: dict[str, Any]) -> str:
        return "\n".join(self.dialect.table(*own) for own in tables.items())

    def _taps(self, taps: np.ndarray) -> dict[str, Any]:
        """C has no empty array, so a time series gets one tap that reads a zero."""
        rows, inputs = np.divmod(
            taps.astype(int) if taps.size else [0], max(self.n_inputs, 1)
        )
        tables = [
            self.dialect.table("sk_lags", self.plan.depth - 1 - rows, True),
            self.dialect.table("sk_inputs", inputs, True),
            self.dialect.table("sk_usual", np.append(self.plan.usual, 0.0)[inputs]),
        ]
        return {"taps": "\n".join(tables), "n_taps": len(inputs)}

    def _linear(self, system: LinearSystem, taps: np.ndarray) -> str:
        A, B, C, D, Q, R, S, drift, level, *_ = system
        first, slopes = self._affine_start()
        # At the first sample all taps of an input are alike, so one may stand for it.
        owners = np.eye(self.n_inputs)[taps.astype(int) % max(self.n_inputs, 1)].T
        slopes = slopes @ (owners * (owners.cumsum(axis=1) == 1))
        B, D, slopes = (
            np.pad(own, [(0, 0), (0, int(not taps.size))]) for own in (B, D, slopes)
        )
        tables = {
            "sk_matrix": np.block([[C, D, level[:, None]], [A, B, drift[:, None]]]),
            "sk_noise": _joint_root(R, S, Q),
            "sk_start": np.append(first.mean, covariance_root(first.covariance)),
            "sk_start_slopes": slopes,
        }
        return _filled("linear.c", {"tables": self._tables(tables)})

    def _affine_start(self) -> tuple[Belief, np.ndarray]:
        """Return the first belief at the usual inputs, and its slopes by them."""
        usual, begun = self.plan.usual, self.plan.begun
        first, steps = begun(usual).filtered, np.diag(1 + np.abs(usual))
        moves = [begun(usual + own).filtered.mean - first.mean for own in steps]
        slopes = np.reshape(moves, (len(usual), len(first.mean))).T / np.diag(steps)
        trial = np.diag(steps) / (2.7 + np.arange(len(usual)))
        miss = begun(usual + trial).filtered.mean - first.mean - slopes @ trial
        if not np.all(
            abs(miss) <= 1e-6 * (abs(first.mean) + abs(slopes) @ trial) + 1e-12
        ):
            raise ValueError(
                "This linear model's first state is a nonlinear function of its first "
                "inputs, which its C form cannot hold. Pass x0 to make_filter."
            )
        return first, slopes

    def _first_belief(self, stepper: ExtendedStepper, step: Step) -> Belief:
        """Return an extended filter's, under a trace."""
        (mean, covariance), whole = self.plan.first, stepper.model
        plant, p = (
            (whole.plant, whole.params)
            if isinstance(whole, FilteredEquations)
            else (whole, stepper.p)
        )
        if self.plan.follows:
            usual = self.plan.rows(np.tile(self.plan.usual, (self.plan.depth, 1)))
            shift = mean - plant.first_mean(usual.typical_step(), p)
            mean = plant.first_mean(step, p) + shift
        if not isinstance(whole, FilteredEquations):
            return Belief(mean, covariance)
        x = jnp.asarray(mean)
        y, R = (
            plant.measurement_mean(x, step, p),
            plant.measurement_covariance(x, step, p),
        )
        C = jax.jacfwd(plant.measurement_mean)(x, step, p)
        return whole.opening(Belief(x, covariance), y, C, R, jnp)

    def _translated(self, stepper: ExtendedStepper, taps: np.ndarray) -> str:
        try:
            from sksysid._core.symbols import Translation
        except ImportError as error:
            raise ImportError(
                "to_c needs CasADi for a physical or nonlinear model. Run 'pip install "
                "casadi'."
            ) from error
        model: Equations = stepper.model
        p, steps, is_single = stepper.p, self.rows.steps(), self.dialect.is_single

        def step_at(v: Array, row: int) -> Step:
            step = take(steps, row)
            names = ["u", "u_next"] + ["past_u"] * (step.past_u is not None)
            read = {k: v[np.searchsorted(taps, getattr(step, k))] for k in names}
            return step._replace(**read)

        def expanded(
            mean: Any, noise: Any, row: int
        ) -> Callable[[Array, Array], Array]:
            def function(x: Array, v: Array) -> Array:
                step = step_at(v, row)
                slopes, value = jax.jacfwd(
                    lambda z: (mean(z, step, p),) * 2, has_aux=True
                )(x)
                root = _guarded_root(noise(x, step, p), is_single)
                return jnp.concatenate([value, slopes.ravel(), root.ravel()])

            return function

        def first(_: Array, v: Array) -> Array:
            mean, covariance = self._first_belief(stepper, step_at(v, 1))
            return jnp.append(mean, _guarded_root(covariance, is_single))

        functions = {
            "sk_first": first,
            "sk_advance": expanded(
                model.transition_mean, model.transition_covariance, 0
            ),
            "sk_measure": expanded(
                model.measurement_mean, model.measurement_covariance, 1
            ),
        }
        translation, sizes = Translation(), (len(stepper.filtered.mean), len(taps))
        texts = [
            self.dialect.function(name, translation.function(function, *sizes))
            for name, function in functions.items()
        ]
        tables = {f"sk_table_{k + 1}": own for k, own in enumerate(translation.tables)}
        used = {k: own for k, own in tables.items() if any(f"{k}[" in t for t in texts)}
        return "\n\n".join([self._tables(used), *texts]).lstrip()


def _joint_root(R: np.ndarray, S: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """Independent noises keep their own columns."""
    if S.any():
        return covariance_root(np.block([[R, S.T], [S, Q]]))
    return np.block([[covariance_root(R), S.T], [S, covariance_root(Q)]])


def _guarded_root(covariance: Array, is_single: bool) -> Array:
    """Return Cholesky's, with a zero column where only rounding is left."""
    covariance = jnp.asarray(covariance)
    least, columns = (1e-6 if is_single else 1e-14) * jnp.diag(covariance), []
    for j in range(len(covariance)):
        pivot = covariance[j, j]
        scale = jnp.where(pivot > least[j], jax.lax.rsqrt(pivot), 0.0)
        columns.append(covariance[:, j] * (np.arange(len(least)) >= j) * scale)
        covariance = covariance - jnp.outer(columns[-1], columns[-1])
    return jnp.stack(columns, axis=1)
