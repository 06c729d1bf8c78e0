"""The arithmetic that a formula may hold, such as log(volume), worked out without `eval`."""

import ast
import operator
import re
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.special import logit

from maunderderiso.errors import StudyError, listing

_OPERATORS: dict[type, Callable[..., np.ndarray]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {"I": np.asarray, "logit": logit}
_FUNCTIONS |= {f.__name__: f for f in (np.log, np.log10, np.log1p, np.exp, np.sqrt)}
_LEARNT = ("scale", "center")
# Expressions are worked out by recursion.
_MOST_NODES = 300
# These wrap a whole factor, and take this many arguments.
WRAPPERS = {"C": 1, "offset": 1, "poly": 2}


class Expression:
    """One factor of a formula: a column, or arithmetic on columns, perhaps in a wrapper."""

    def __init__(self, text: str, place: str, *, lookup: bool = False) -> None:
        self.text, self._place, self._quoted = text, place, dict[str, str]()
        self.wrapper, self.degree = "", 0
        self._moments: dict[ast.AST, tuple[float, float]] = {}

        def unquoted(match: re.Match[str]) -> str:
            self._quoted[f"_quoted_{len(self._quoted)}"] = match[1]
            return f"_quoted_{len(self._quoted) - 1}"

        source = re.sub(r"`([^`]*)`", unquoted, f"`{text}`" if lookup else text)
        try:
            self._tree = ast.parse(source.replace("^", "**").strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refusal() from None
        self.written = text if self._called(self._tree) else f"{{{text}}}"
        if lookup:
            self.written = text if text.isidentifier() else f"`{text}`"
        if isinstance(self._tree, ast.Call) and (name := self._called(self._tree)) in WRAPPERS:
            self._unwrap(name, self._tree)
        if sum(1 for _ in ast.walk(self._tree)) > _MOST_NODES:
            raise StudyError(f"{place}: '{text[:80]}' is too long. Work it out as a column.")
        self.columns = list(dict.fromkeys(self._names(self._tree)))
        if not self.columns or (self.wrapper == "C" and not self.is_column):
            raise self._refusal()

    def _refusal(self) -> StudyError:
        allowed = listing([*WRAPPERS, *_LEARNT, *_FUNCTIONS], 20)
        return StudyError(
            f"{self._place}: '{self.text[:80]}' is not allowed. A formula may use columns, "
            f"numbers, arithmetic, and {allowed}. Put `backticks` round an unusual column name."
        )

    @staticmethod
    def _called(node: ast.AST) -> str:
        plain = isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords
        return node.func.id if plain else ""  # type: ignore[attr-defined]

    def _unwrap(self, name: str, call: ast.Call) -> None:
        if len(call.args) != WRAPPERS[name]:
            raise self._refusal()
        self.wrapper, self._tree = name, call.args[0]
        if name == "poly":
            self.degree = getattr(call.args[1], "value", 0)
            if type(self.degree) is not int or not 1 <= self.degree <= 9:
                raise StudyError(f"{self._place}: give poly a degree from 1 to 9, as poly(x, 2).")

    def _parts(self, node: ast.AST) -> list[ast.AST]:
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return [node.left, node.right]
        if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
            return [node.operand]
        known = self._called(node) in (*_FUNCTIONS, *_LEARNT)
        if isinstance(node, ast.Call) and known and len(node.args) == 1:
            return list(node.args)
        raise self._refusal()

    def _names(self, node: ast.AST) -> list[str]:
        if isinstance(node, ast.Name):
            return [self._quoted.get(node.id, node.id)]
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            return []
        return [name for part in self._parts(node) for name in self._names(part)]

    @property
    def is_column(self) -> bool:
        return isinstance(self._tree, ast.Name)

    @property
    def degrees(self) -> Counter[str]:
        """Its degree as a polynomial in each column, or in each other function of columns."""
        return Counter([self.text]) if self.wrapper else self._degrees(self._tree)

    def _degrees(self, node: ast.AST) -> Counter[str]:
        if isinstance(node, ast.Name | ast.Constant):
            return Counter(self._names(node))
        parts = [self._degrees(part) for part in self._parts(node)]
        if isinstance(node, ast.UnaryOp) or self._called(node) in ("I", *_LEARNT):
            return parts[0]
        match node:
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return parts[0] | parts[1]
            case ast.BinOp(op=ast.Mult()):
                return parts[0] + parts[1]
            case ast.BinOp(op=ast.Div()) if not parts[1]:
                return parts[0]
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int(power))):
                return Counter({name: degree * power for name, degree in parts[0].items()})
        return Counter([ast.unparse(node)] if any(parts) else [])

    def values(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """`scale` and `center` learn their moments at the first call, and keep them."""
        with np.errstate(all="ignore"):  # the caller names the row of anything that is not finite
            return np.asarray(self._value(self._tree, columns), float)

    def _value(self, node: Any, columns: Mapping[str, np.ndarray]) -> Any:
        if isinstance(node, ast.Name):
            return columns[self._quoted.get(node.id, node.id)]
        if isinstance(node, ast.Constant):
            return np.float64(str(node.value))
        parts, name = [self._value(part, columns) for part in self._parts(node)], self._called(node)
        if name not in _LEARNT:
            return (_FUNCTIONS[name] if name else _OPERATORS[type(node.op)])(*parts)
        if node not in self._moments:
            finite = np.extract(np.isfinite(parts[0]), parts[0])
            spread = finite.std(ddof=1) if name == "scale" and len(finite) > 1 else 1.0
            self._moments[node] = (finite.mean() if len(finite) else 0.0, spread or 1.0)
        return (parts[0] - self._moments[node][0]) / self._moments[node][1]
