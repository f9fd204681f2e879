"""A user's function as JAX traced it, with its constants taken out as data.

Compiled code is keyed on the trace. So it is reused when only a constant has changed,
and never when the computation has, wherever the function reads its values from.
"""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun


@dataclass(frozen=True)
class _Trace:
    digest: str
    jaxpr: ClosedJaxpr = field(compare=False)  # of the constants, then of the arguments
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
        # JAX remembers the trace of a function that it has seen, so it gets a new one.
        trace = jax.make_jaxpr(lambda *at: function(*at), return_shape=True)
        closed, shapes = trace(*arguments)
        jaxpr, values = _hoisted(closed)
        results = jax.tree.structure(shapes)
        words = [*_describe(jaxpr), str(jax.tree.structure(arguments)), str(results)]
        if "custom_jvp_call" in words:  # whose rule is no part of the trace
            words += _describe(_derivative(closed, arguments))
        digest = hashlib.sha256("\n".join(words).encode()).hexdigest()
        constants = np.concatenate([np.empty(0), *map(np.ravel, values)])
        keys = tuple(arguments[-1])
        return cls(constants, _Trace(digest, jaxpr, keys, results, len(arguments)))

    def __call__(self, *arguments: Any) -> Any:
        jaxpr, p = self.trace.jaxpr, arguments[-1]
        given = jax.tree.leaves((arguments[:-1], {k: p[k] for k in self.trace.keys}))
        kinds: list[Any] = [variable.aval for variable in jaxpr.jaxpr.invars]
        ends = np.cumsum([0, *(kind.size for kind in kinds)])
        constants = [
            self.constants[ends[i] : ends[i + 1]].reshape(kinds[i].shape)
            for i in range(len(kinds) - len(given))
        ]
        inputs = map(jnp.asarray, [*constants, *given], [k.dtype for k in kinds])
        results = jaxpr_as_fun(jaxpr)(*inputs)
        return jax.tree.unflatten(self.trace.results, results)


def _hoisted(closed: ClosedJaxpr) -> tuple[ClosedJaxpr, list[np.ndarray]]:
    """A program whose first arguments are the floating-point constants, and those.

    Other constants, and those inside loops and branches, stay part of the program.
    """
    known = dict(zip(closed.jaxpr.constvars, closed.consts))

    def is_hoisted(atom: Any) -> bool:
        is_constant = isinstance(atom, Literal) or atom in known
        return is_constant and jnp.issubdtype(atom.aval.dtype, jnp.floating)

    groups = [*(equation.invars for equation in closed.eqns), closed.jaxpr.outvars]
    atoms = [*filter(is_hoisted, (atom for group in groups for atom in group))]
    atoms = [*{id(atom): atom for atom in atoms}.values()]
    values = [np.array(a.val if isinstance(a, Literal) else known[a]) for a in atoms]
    fresh = jax.make_jaxpr(lambda *_: None)(*values).jaxpr.invars
    swaps = dict(zip(map(id, atoms), fresh))
    *inputs, outputs = ([swaps.get(id(a), a) for a in group] for group in groups)
    kept = [variable for variable in known if not is_hoisted(variable)]
    jaxpr = closed.jaxpr.replace(
        constvars=kept,
        invars=[*fresh, *closed.jaxpr.invars],
        eqns=[old.replace(invars=new) for old, new in zip(closed.eqns, inputs)],
        outvars=outputs,
    )
    return ClosedJaxpr(jaxpr, [known[variable] for variable in kept]), values


def _derivative(closed: ClosedJaxpr, arguments: tuple) -> ClosedJaxpr:
    inputs = tuple(jax.tree.leaves(arguments))
    return jax.make_jaxpr(lambda at: jax.jvp(jaxpr_as_fun(closed), at, at))(inputs)


def _describe(part: Any) -> Iterator[str]:
    """Words that are the same only for programs that compute the same."""
    if isinstance(part, ClosedJaxpr):
        yield from _describe((part.jaxpr, part.consts))
    elif isinstance(part, Jaxpr):
        numbers: dict[Any, int] = {}

        def named(atoms: Any) -> list[Any]:
            return [
                (
                    a.val
                    if isinstance(a, Literal)
                    else numbers.setdefault(a, len(numbers)),
                    str(a.aval),
                )
                for a in atoms
            ]

        yield from _describe(named([*part.constvars, *part.invars]))
        for equation in part.eqns:
            yield equation.primitive.name
            settings = {k: v for k, v in equation.params.items() if "jvp" not in k}
            ends = named(equation.invars), named(equation.outvars)
            yield from _describe((ends, sorted(settings.items())))
        yield from _describe(named(part.outvars))
    elif isinstance(part, tuple | list):
        yield f"{len(part)} parts"
        for item in part:
            yield from _describe(item)
    elif hasattr(part, "__array__") and not isinstance(part, type):
        is_key = jnp.issubdtype(part.dtype, jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(part) if is_key else part).tobytes().hex()
    else:
        yield repr(part)
