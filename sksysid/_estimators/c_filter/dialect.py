"""Numbers, tables and CasADi's expressions as C, in one floating type."""

import re
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

_OPERATORS = {
    **{"ADD": "{0} + {1}", "SUB": "{0} - {1}", "MUL": "{0} * {1}", "DIV": "{0} / {1}"},
    **{"LT": "{0} < {1}", "LE": "{0} <= {1}", "EQ": "{0} == {1}", "NE": "{0} != {1}"},
    **{"NEG": "-{0}", "SQ": "{0} * {0}", "TWICE": "2 * {0}", "INV": "1 / {0}"},
    "ASSIGN": "{0}",
    "NOT": "{0} == 0",
    "AND": "{0} != 0 && {1} != 0",
    "OR": "{0} != 0 || {1} != 0",
    "IF_ELSE_ZERO": "{0} != 0 ? {1} : 0",
    "SIGN": "(sk_real)(({0} > 0) - ({0} < 0))",
}
_FUNCTIONS = [
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "asinh",
    "acosh",
    "atanh",
    "atan2",
    "exp",
    "expm1",
    "log",
    "log1p",
    "sqrt",
    "floor",
    "ceil",
    "erf",
    "fabs",
    "fmod",
    "fmin",
    "fmax",
    "pow",
    "copysign",
]


def as_comment(text: str) -> str:
    """Keep only characters that can neither end a comment nor continue a line."""
    return re.sub(r"[^A-Za-z0-9 _.,:;()\[\]%+=<>#/-]", "_", text)[:80]


@dataclass(frozen=True)
class Dialect:
    is_single: bool

    @property
    def suffix(self) -> str:
        """That of literals and of mathematical functions."""
        return "f" * self.is_single

    def number(self, value: float) -> str:
        with np.errstate(all="ignore"):
            rounded = np.float32(value) if self.is_single else np.float64(value)
        if np.isfinite(rounded):
            return str(rounded) + self.suffix
        sign = "-" * int(rounded < 0)
        return "(sk_real)NAN" if np.isnan(rounded) else f"(sk_real){sign}INFINITY"

    def table(self, name: str, values: Any, is_whole: bool = False) -> str:
        def braced(part: np.ndarray) -> str:
            if part.ndim > 1:
                return "{\n" + ",\n".join(map(braced, part)) + "\n}"
            entries = ", ".join(map(str if is_whole else self.number, part.tolist()))
            margin = " " * 4
            return textwrap.fill(
                f"{{{entries}}}",
                88,
                initial_indent=margin,
                subsequent_indent=margin + " ",
                break_on_hyphens=False,
            )

        values = np.asarray(values)
        sizes, body = "".join(f"[{own}]" for own in values.shape), braced(values)
        kind, gap = "int" if is_whole else "sk_real", " " if values.ndim > 1 else "\n"
        return f"static const {kind} {name}{sizes} ={gap}{body};"

    def function(self, name: str, function: Any) -> str:
        """Return a CasADi function of ``x`` and ``v`` as straight-line code."""
        import casadi as ca

        from sksysid._core.symbols import LOOKUP

        forms = {getattr(ca, f"OP_{key}"): form for key, form in _OPERATORS.items()}
        calls = {getattr(ca, f"OP_{own.upper()}"): own for own in _FUNCTIONS}
        calls[ca.OP_CONSTPOW] = "pow"
        # Each slot of CasADi's work vector has a variable, or else a constant.
        slots: dict[int, Any] = {}
        lines = ["(void)x;", "(void)v;"]
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            read, written = (
                function.instruction_input(k),
                function.instruction_output(k),
            )
            if code == ca.OP_CONST:
                slots[written[0]] = function.instruction_constant(k)
                continue
            if code == ca.OP_INPUT:
                slots[written[0]] = f"{'xv'[read[0]]}[{read[1]}]"
                continue
            given = [slots[own] for own in read]
            terms = [
                own if isinstance(own, str) else f"({self.number(own)})"
                for own in given
            ]
            if code == ca.OP_OUTPUT:
                lines.append(f"out[{written[1]}] = {terms[0]};")
                continue
            if code == LOOKUP:
                place, number = sorted(given, key=lambda own: not isinstance(own, str))
                value = f"sk_table_{int(number)}[(int){place}]"
            elif code in forms:
                value = forms[code].format(*terms)
            else:
                value = f"{calls[code]}{self.suffix}({', '.join(terms)})"
            slots[written[0]] = f"t{k}"
            lines.append(f"const sk_real t{k} = {value};")
        head = f"static void {name}(const sk_real *x, const sk_real *v, sk_real *out)"
        return "\n".join([head, "{", textwrap.indent("\n".join(lines), " " * 4), "}"])
