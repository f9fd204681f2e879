"""A user's function as JAX traced it, with its constants taken out as data.

Compiled code is keyed on the trace. So it is reused when only a constant has changed,
and never when the computation has, wherever the function reads its values from.
"""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal

# JAX remembers the trace of each function that it has seen, such as a helper under jit
# or a branch of cond, with the globals that it read. A new context has no such memory.
_trace_context, _trace_numbers = jax.make_user_context(), count()


@dataclass(frozen=True)
class _Trace:
    digest: str
    # It takes the fixed constants, then the hoisted ones, then the arguments.
    graph: Jaxpr = field(compare=False)
    fixed: tuple[Any, ...] = field(compare=False)
    keys: tuple[str, ...] = field(compare=False)  # of ``p``, the last argument
    results: Any = field(compare=False)  # their tree
    n_arguments: int = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Program:
    """Takes arguments of the shapes that it was traced with."""

    constants: Any  # flat
    trace: _Trace = field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Program":
        with _trace_context(next(_trace_numbers)):
            traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
            graph, fixed, values = _hoisted(traced)
            results = jax.tree.structure(shapes)
            layout = str(jax.tree.structure(arguments)), str(results)
            words = [*_describe((graph, fixed, layout))]
            if "custom_jvp_call" in words:  # whose rule is no part of the trace
                words += _describe(_derivative(traced, arguments))
        digest = hashlib.sha256("\n".join(words).encode()).hexdigest()
        constants = np.concatenate([np.empty(0), *map(np.ravel, values)])
        keys = tuple(arguments[-1])
        return cls(
            constants, _Trace(digest, graph, fixed, keys, results, len(arguments))
        )

    def __call__(self, *arguments: Any) -> Any:
        trace, p = self.trace, arguments[-1]
        given = jax.tree.leaves((arguments[:-1], {k: p[k] for k in trace.keys}))
        kinds: list[Any] = [v.aval for v in trace.graph.invars[len(trace.fixed) :]]
        ends = np.cumsum([0, *(kind.size for kind in kinds)])
        constants = [
            self.constants[ends[i] : ends[i + 1]].reshape(kinds[i].shape)
            for i in range(len(kinds) - len(given))
        ]
        inputs = map(jnp.asarray, [*constants, *given], [k.dtype for k in kinds])
        results = jax.core.eval_jaxpr(trace.graph, [], *trace.fixed, *inputs)
        return jax.tree.unflatten(trace.results, results)


def _graph(traced: Any) -> Jaxpr:
    """Before JAX 0.11 a trace wraps its graph, and from then on it is the graph."""
    return getattr(traced, "jaxpr", traced)


def _hoisted(traced: Any) -> tuple[Jaxpr, tuple[Any, ...], list[np.ndarray]]:
    """Return a graph that takes its constants, the fixed ones, and the floating ones.

    Constants inside loops and branches stay part of the graph.
    """
    graph = _graph(traced)
    known = dict(zip(graph.constvars, traced.consts))

    def is_hoisted(atom: Any) -> bool:
        is_constant = isinstance(atom, Literal) or atom in known
        return is_constant and jnp.issubdtype(atom.aval.dtype, jnp.floating)

    groups = [*(equation.invars for equation in graph.eqns), graph.outvars]
    atoms: list[Any] = [atom for group in groups for atom in group if is_hoisted(atom)]
    atoms = [*{id(atom): atom for atom in atoms}.values()]
    values = [np.array(a.val if isinstance(a, Literal) else known[a]) for a in atoms]
    fresh = _graph(jax.make_jaxpr(lambda *_: None)(*values)).invars
    swaps = dict(zip(map(id, atoms), fresh))
    *inputs, outputs = ([swaps.get(id(a), a) for a in group] for group in groups)
    kept = [variable for variable in known if not is_hoisted(variable)]
    graph = graph.replace(
        constvars=[],
        invars=[*kept, *fresh, *graph.invars],
        eqns=[old.replace(invars=new) for old, new in zip(graph.eqns, inputs)],
        outvars=outputs,
    )
    return graph, tuple(known[variable] for variable in kept), values


def _derivative(traced: Any, arguments: tuple) -> Any:
    inputs = jax.tree.leaves(arguments)
    # A record's label and a sample's number have no derivative.
    moving = {
        k: value
        for k, value in enumerate(inputs)
        if jnp.issubdtype(jnp.result_type(value), jnp.floating)
    }

    def run(moved: dict[int, Any]) -> Any:
        whole = (moved.get(k, value) for k, value in enumerate(inputs))
        return jax.core.eval_jaxpr(_graph(traced), traced.consts, *whole)

    return jax.make_jaxpr(lambda at: jax.jvp(run, (at,), (at,)))(moving)


def _describe(part: Any) -> Iterator[str]:
    """Yield words that are the same only for programs that compute the same."""
    if hasattr(part, "eqns"):
        yield from _describe(getattr(part, "consts", ()))
        yield from _describe_graph(_graph(part))
    elif isinstance(part, tuple | list):
        yield f"{len(part)} parts"
        for item in part:
            yield from _describe(item)
    elif hasattr(part, "__array__") and not isinstance(part, type):
        is_key = jnp.issubdtype(part.dtype, jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(part) if is_key else part).tobytes().hex()
    else:
        yield repr(part)


def _describe_graph(graph: Jaxpr) -> Iterator[str]:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return atom.val
        return numbers.setdefault(atom, len(numbers))

    def named(atoms: Any) -> list[Any]:
        return [(name(atom), str(atom.aval)) for atom in atoms]

    yield from _describe(named([*graph.constvars, *graph.invars]))
    for equation in graph.eqns:
        yield equation.primitive.name
        settings = {k: v for k, v in equation.params.items() if "jvp" not in k}
        ends = named(equation.invars), named(equation.outvars)
        yield from _describe((ends, sorted(settings.items())))
    yield from _describe(named(graph.outvars))


@dataclass(frozen=True)
class Operation:
    """One step of a trace. The traces among its settings are each a `Body`."""

    name: str
    settings: dict[str, Any]
    results: list[Any]  # the shape and the type of each
    run: Callable[..., list[Any]]  # on arrays


@dataclass(frozen=True)
class Body:
    """A trace that runs on values of any kind, by a rule for each `Operation`."""

    traced: Any

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Body":
        traced = jax.jit(function).trace(*arguments)
        # Later versions keep compound operations whole, until they are lowered.
        return cls(getattr(traced, "lojax", traced).jaxpr)

    @property
    def ranks(self) -> tuple[list[int], list[int]]:
        """Those of its arguments, and of its results."""
        graph: Any = _graph(self.traced)
        return [v.aval.ndim for v in graph.invars], [v.aval.ndim for v in graph.outvars]

    def __call__(
        self, rule: Callable[[Operation, list[Any]], list[Any]], values: list[Any]
    ) -> list[Any]:
        graph, constants = _graph(self.traced), getattr(self.traced, "consts", ())
        known = dict(zip([*graph.constvars, *graph.invars], [*constants, *values]))

        def read(atom: Any) -> Any:
            if isinstance(atom, Literal):
                return np.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
            return known[atom]

        for equation in graph.eqns:
            settings = {name: _bodies(own) for name, own in equation.params.items()}
            kinds, run = [v.aval for v in equation.outvars], partial(_run, equation)
            operation = Operation(equation.primitive.name, settings, kinds, run)
            results = rule(operation, [*map(read, equation.invars)])
            known.update(zip(equation.outvars, results))
        return [*map(read, graph.outvars)]


def _bodies(setting: Any) -> Any:
    if hasattr(setting, "eqns"):
        return Body(setting)
    is_group = isinstance(setting, tuple) and any(hasattr(s, "eqns") for s in setting)
    return [*map(_bodies, setting)] if is_group else setting


def _run(equation: Any, *values: Any) -> list[Any]:
    results = equation.primitive.bind(*values, **equation.params)
    return [*results] if equation.primitive.multiple_results else [results]
