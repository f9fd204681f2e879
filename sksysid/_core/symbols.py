"""A JAX function as CasADi's scalar expressions. Importing this needs CasADi.

What does not depend on the arguments is computed by JAX. So is an operation that only
moves values: it runs on their positions.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import casadi as ca
import jax
import numpy as np

from sksysid._core.program import Body, Operation

# CasADi has no tables, and no trace has this operation. Its arguments are a position,
# and the number of a table, from 1.
LOOKUP = ca.OP_HYPOT


def _truncated(x: Any) -> Any:
    return ca.sign(x) * ca.floor(ca.fabs(x))


_ALIKE = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh atan2 exp expm1"
_SCALAR: dict[str, Callable[..., Any]] = {
    **{
        k: getattr(ca, k)
        for k in f"{_ALIKE} log log1p sqrt sign floor ceil erf".split()
    },
    **{
        k: getattr(operator, k)
        for k in ["add", "sub", "mul", "neg", "pow", "lt", "le", "gt", "ge", "eq", "ne"]
    },
    **dict.fromkeys(("stop_gradient", "copy", "stage"), lambda x: x),
    "add_any": operator.add,
    "div": operator.truediv,
    "lt_to": operator.lt,
    "le_to": operator.le,
    "eq_to": operator.eq,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "log2": lambda x: ca.log(x) / np.log(2),
    **dict.fromkeys(("fma", "fmuladd"), lambda a, b, c: a * b + c),
    "rem": ca.fmod,
    "abs": ca.fabs,
    "max": ca.fmax,
    "min": ca.fmin,
    "and": ca.logic_and,
    "or": ca.logic_or,
    "not": ca.logic_not,
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / ca.sqrt(x),
    "cbrt": lambda x: ca.sign(x) * ca.fabs(x) ** (1 / 3),
    "exp2": lambda x: 2**x,
    "erfc": lambda x: 1 - ca.erf(x),
    "logistic": lambda x: (1 + ca.tanh(x / 2)) / 2,
    "is_finite": lambda x: ca.fabs(x) < np.inf,
    "clamp": lambda low, x, high: ca.fmin(ca.fmax(x, low), high),
    "shift_right_logical": lambda x, bits: ca.floor(x / 2**bits),
    "select_n": lambda which, *cases: _chosen(which, dict(enumerate(cases))),
}
_FOLDS = {
    f"reduce_{name}": _SCALAR[own]
    for name, own in [("sum", "add"), ("prod", "mul")]
    + [(own, own) for own in ("max", "min", "and", "or")]
}
_MOVES = {
    *("slice", "squeeze", "reshape", "broadcast_in_dim", "concatenate", "transpose"),
    *("rev", "stack", "split", "unstack", "pad", "tile"),
}
# With the arguments that are positions, and must be known.
_MOVES_AT = {"gather": np.s_[1:], "dynamic_slice": np.s_[1:], "scatter": np.s_[1:2]}
_MOVES_AT["dynamic_update_slice"] = np.s_[2:]
_SUMS_AT = {"cumsum": np.s_[:0], "scatter-add": np.s_[1:2], "scatter_add": np.s_[1:2]}
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "checkpoint", "remat2"}


class Symbols(NamedTuple):
    flat: Any  # a column of expressions, row by row
    shape: tuple[int, ...]


class _Lost(NamedTuple):
    """The result of an operation with no translation. It matters only if it is used."""

    name: str


def _flat(value: Any) -> Any:
    if isinstance(value, Symbols):
        return value.flat
    return ca.SX(ca.DM(np.asarray(value, float).reshape(-1, 1)))


def _positions(value: Any) -> np.ndarray:
    return np.arange(int(np.prod(value.shape))).reshape(value.shape)


def _taken(flat: Any, positions: Any) -> Any:
    return flat[np.ravel(positions).astype(int).tolist(), 0]


def _spread(value: Any, shape: tuple[int, ...]) -> Any:
    return _taken(_flat(value), np.broadcast_to(_positions(value), shape))


def _chosen(which: Any, cases: dict[int, Any]) -> Any:
    (_, first), *others = cases.items()
    return reduce(
        lambda old, new: ca.if_else(which == new[0], new[1], old), others, first
    )


class Translation:
    """It gathers the tables that its expressions look up."""

    def __init__(self) -> None:
        self.tables: list[np.ndarray] = []

    def function(self, function: Callable[..., Any], *sizes: int) -> Any:
        """Return CasADi's counterpart of a function from vectors to a vector."""
        given = [ca.SX.sym("given", size) for size in sizes]
        values = [
            Symbols(own, (n,)) if n else np.zeros(0) for own, n in zip(given, sizes)
        ]
        (result,) = Body.of(function, *map(np.ones, sizes))(self, values)
        if isinstance(result, _Lost):
            raise ValueError(
                f"The model uses the operation {result.name!r}, which has no "
                "translation to C. Write that part with arithmetic, the usual "
                "functions, jnp.where and loops of a fixed length. In place of "
                'scheme="implicit", use "rk4" with substeps.'
            )
        return ca.Function("model", given, [ca.cse(ca.densify(_flat(result)))])

    def __call__(self, step: Operation, values: list[Any]) -> list[Any]:
        if step.name in _CALLS:
            body = next(own for own in step.settings.values() if isinstance(own, Body))
            return body(self, values)
        if step.name == "custom_linear_solve":
            return self._solved(step, values)
        if lost := [own for own in values if isinstance(own, _Lost)]:
            return lost[:1] * len(step.results)
        if not any(isinstance(own, Symbols) for own in values):
            return [*map(np.asarray, step.run(*values))]
        if step.name in ("scan", "cond"):
            return getattr(self, f"_{step.name}")(step, values)
        if not all(own.size for own in step.results) and len(step.results) == 1:
            return [np.zeros(own.shape, own.dtype) for own in step.results]
        if (found := self._results(step, values)) is None:
            return [_Lost(step.name)] * len(step.results)
        return [*map(_typed, found, step.results)]

    def _results(self, step: Operation, values: list[Any]) -> list[Any] | None:
        name, settings, kind = step.name, step.settings, step.results[0]
        is_whole = np.issubdtype(kind.dtype, np.integer)
        if name in _SCALAR:
            found = _SCALAR[name](*(_spread(own, kind.shape) for own in values))
            return [_truncated(found) if is_whole and name == "div" else found]
        if name == "integer_pow":
            return [values[0].flat ** settings["y"]]
        if name == "convert_element_type":
            x = values[0].flat
            return [x != 0 if kind.dtype == bool else _truncated(x) if is_whole else x]
        if name in _FOLDS:
            axes, order = settings["axes"], _positions(values[0])
            terms = np.moveaxis(order, axes, range(len(axes))).reshape(-1, kind.size)
            return [reduce(_FOLDS[name], (_taken(values[0].flat, k) for k in terms))]
        if name == "dot_general":
            return [_product(*values, *settings["dimension_numbers"])]
        places = range(len(values))[(_MOVES_AT | _SUMS_AT).get(name, np.s_[:0])]
        if any(isinstance(values[k], Symbols) for k in places):
            is_read = name in ("gather", "dynamic_slice")
            return [self._read(step, *values)] if is_read else None
        if name in _SUMS_AT:
            return [_summed(step, values, places)]
        return _moved(step, values, places) if name in (*_MOVES, *_MOVES_AT) else None

    def _read(self, step: Operation, source: Any, *starts: Any) -> Any:
        """Return entries whose positions depend on the arguments."""
        shape, order = step.results[0].shape, _positions(source)
        zeros = [np.zeros(own.shape, int) for own in starts]
        base = np.ravel(step.run(order, *zeros)[0])
        axes, shifts = range(len(starts)), []
        if step.name == "gather":
            numbers, entries = step.settings["dimension_numbers"], _positions(starts[0])
            axes, inner = numbers.start_index_map, tuple(numbers.offset_dims)
            for column in np.moveaxis(entries, -1, 0):
                own = np.broadcast_to(np.expand_dims(column, inner), shape)
                shifts.append(_taken(_flat(starts[0]), own))
        else:
            shifts = [_spread(own, shape) for own in starts]
        at, reach = _flat(base), np.zeros(1, int)
        for axis, shift in zip(axes, shifts):
            last = source.shape[axis] - step.settings["slice_sizes"][axis]
            stride = order.strides[axis] // order.itemsize
            at += stride * ca.fmin(ca.fmax(shift, 0), last)
            reach = np.add.outer(reach, stride * np.arange(last + 1)).ravel()
        if isinstance(source, Symbols):
            cases = {int(k): _taken(source.flat, base + k) for k in reach}
            return _chosen(at - _flat(base), cases)
        table = np.asarray(source, float).ravel()
        known = [np.array_equal(table, own, True) for own in self.tables]
        self.tables += [table] * (not any(known))
        number = 1 + [*known, True].index(True)
        return ca.vertcat(
            *(
                table[int(ca.evalf(own))]
                if own.is_constant()
                else ca.hypot(own, number)
                for own in ca.vertsplit(at)
            )
        )

    def _scan(self, step: Operation, values: list[Any]) -> list[Any]:
        body, length = step.settings["jaxpr"], step.settings["length"]
        n_read, n_written = (
            sum(len(own.shape) != rank for own, rank in zip(*pair))
            for pair in zip((values, step.results), body.ranks)
        )
        n_carried, n_fixed = len(step.results) - n_written, len(values) - n_read
        fixed, carry = (
            values[: n_fixed - n_carried],
            values[n_fixed - n_carried : n_fixed],
        )
        rows: list[Any] = [None] * length
        for k in range(length)[:: -1 if step.settings["reverse"] else 1]:
            found = body(
                self, [*fixed, *carry, *(_row(own, k) for own in values[n_fixed:])]
            )
            carry, rows[k] = found[:n_carried], found[n_carried:]
        return carry + [
            _combined(ca.vertcat, own, kind)
            for own, kind in zip(zip(*rows), step.results[n_carried:])
        ]

    def _cond(self, step: Operation, values: list[Any]) -> list[Any]:
        which = _flat(values[0])
        found = [branch(self, values[1:]) for branch in step.settings["branches"]]
        return [
            _combined(lambda *cases: _chosen(which, dict(enumerate(cases))), own, kind)
            for own, kind in zip(zip(*found), step.results)
        ]

    def _solved(self, step: Operation, values: list[Any]) -> list[Any]:
        """The matrix comes from its products, so the factors need no translation."""
        lengths, (kind, *others) = step.settings["const_lengths"], step.results
        if others:
            return [_Lost(step.name)] * len(step.results)
        units = np.eye(kind.size).reshape(-1, *kind.shape)
        product, fixed = step.settings["jaxprs"][0], values[: lengths[0]]
        columns = [product(self, [*fixed, unit])[0] for unit in units]

        def solve(right: Any, *columns: Any) -> Any:
            return ca.solve(ca.sparsify(ca.horzcat(*columns)), right)

        return [_combined(solve, [values[-1], *columns], kind)]


def _typed(flat: Any, kind: Any) -> Any:
    flat = ca.densify(ca.SX(flat))
    if flat.is_constant():
        return np.array(ca.evalf(flat)).reshape(kind.shape).astype(kind.dtype)
    return Symbols(flat, kind.shape)


def _combined(function: Callable[..., Any], values: Any, kind: Any) -> Any:
    lost = [own for own in values if isinstance(own, _Lost)]
    return lost[0] if lost else _typed(function(*map(_flat, values)), kind)


def _row(value: Any, k: int) -> Any:
    if not isinstance(value, Symbols):
        return value[k]
    return Symbols(_taken(value.flat, _positions(value)[k]), value.shape[1:])


def _moved(step: Operation, values: list[Any], known: range) -> list[Any]:
    pool, given = ca.SX(0, 1), []
    for k, own in enumerate(values):
        given.append(own if k in known else pool.numel() + _positions(own) + 0.0)
        pool = pool if k in known else ca.vertcat(pool, _flat(own))
    pool = ca.vertcat(pool, np.nan)  # which an index out of range may ask for
    found = (np.nan_to_num(own, nan=pool.numel() - 1) for own in step.run(*given))
    return [_taken(pool, own) for own in found]


def _summed(step: Operation, values: list[Any], known: range) -> Any:
    """The operation is linear, so its Jacobian is all there is to it."""
    free = [k for k in range(len(values)) if k not in known]

    def run(parts: dict[int, Any]) -> Any:
        return step.run(*(parts.get(k, own) for k, own in enumerate(values)))[0].ravel()

    slopes = jax.jacfwd(run)({k: np.zeros(values[k].shape) for k in free})
    matrices = {k: np.reshape(own, (len(own), -1)) for k, own in slopes.items()}
    return sum(ca.DM(np.array(matrices[k])) @ _flat(values[k]) for k in free)


def _product(left: Any, right: Any, inner: Any, batch: Any) -> Any:
    orders = []
    for value, summed, shared in zip((left, right), inner, batch):
        rest = [k for k in range(len(value.shape)) if k not in (*summed, *shared)]
        sizes = (
            np.prod([value.shape[k] for k in own], dtype=int)
            for own in (summed, shared, rest)
        )
        orders.append(
            _positions(value).transpose(*summed, *shared, *rest).reshape(*sizes)
        )
    pairs = zip(*np.broadcast_arrays(orders[0][..., None], orders[1][:, :, None]))
    factors = _flat(left), _flat(right)
    return sum(_taken(factors[0], a) * _taken(factors[1], b) for a, b in pairs)
