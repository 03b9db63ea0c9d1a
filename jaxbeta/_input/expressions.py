"""The Python expressions in a formula, such as log(x): their text, their safety and their value.

Column names are swapped for placeholders before Python sees an expression, so that any name works and
none is ever run as code.
"""

import ast
import builtins
import functools
import itertools
import keyword
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbeta._errors import InputError, unknown_name
from jaxbeta._input.table import refuse_numbers_as_text

STRING = r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
BACKTICKED = r"`(?:\\.|[^`\\])*`"
_WORD = r"[^\W\d][\w.]*"
_TOKEN = re.compile(rf"\bQ\({STRING}\)|{STRING}|{BACKTICKED}|(?<![\w.]){_WORD}|\^", re.DOTALL)
_PLACEHOLDER = re.compile(r"_column(\d+)_")

# What each stateful transform learnt from the training rows, by the order of the calls.
State = dict[int, dict[str, Any]]


class Categorical(NamedTuple):
    """What C(...) returns."""

    values: Any
    contrasts: Any = None
    levels: Any = None


_MATH = ("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "abs", "sin", "cos", "tan")
_BUILTINS = ("bool", "float", "int", "len", "list", "max", "min", "range", "round", "str")
_STATEFUL = ("bs", "cc", "cr", "cs", "poly", "center", "scale", "standardize")
_CONTRASTS = ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")
_SCOPE: dict[str, Any] = {
    "np": np,
    "C": Categorical,
    "I": lambda values: values,
    "offset": lambda values: values,
    "exp10": lambda values: 10.0**values,
    **{name: getattr(np, name) for name in _MATH},
    **{name: getattr(builtins, name) for name in _BUILTINS},
}
_KNOWN = (*_SCOPE, *_STATEFUL, *_CONTRASTS)
_R_NAMES = {"factor": "C(x)", "as.factor": "C(x)", "ns": "cr(x, df=3)", "relevel": "C(x, Treatment('b'))"}

_SAFE_NUMPY = (
    *_MATH,
    *("arcsin", "arccos", "arctan", "arcsinh", "tanh", "cbrt", "square", "power", "sign", "floor", "ceil"),
    *("round", "minimum", "maximum", "clip", "where", "pi", "e"),
)
_SAFE_NAMES = {
    *("C", "I", "offset", "exp10", *_MATH, *_STATEFUL, *_CONTRASTS),
    *(f"np.{name}" for name in _SAFE_NUMPY),
    *(f"contr.{name}" for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly")),
}
_SAFE_COLUMN = re.compile(
    _PLACEHOLDER.pattern + r"(\.dt\.(year|quarter|month|day|dayofyear|dayofweek|hour))?"
)
_SAFE_SYNTAX = (
    *(ast.Constant, ast.List, ast.Tuple, ast.Load, ast.Call),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


@dataclass(frozen=True)
class Expression:
    """A column or a function of columns. `text` is safely quoted, and `variables` are the columns in it."""

    text: str
    variables: tuple[str, ...]

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(quote(name), (name,))

    @property
    def is_column(self) -> bool:
        return len(self.variables) == 1 and self.text == quote(self.variables[0])

    @property
    def label(self) -> str:
        return self.variables[0] if self.is_column else self.text


def quote(name: str) -> str:
    """A column's name as a formula must spell it."""
    if re.fullmatch(_WORD, name) and not keyword.iskeyword(name):
        return name
    return "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"


def unquote(backticked: str) -> str:
    return re.sub(r"\\([`\\])", r"\1", backticked[1:-1])


def parse_expression(source: str, columns: Collection[str]) -> Expression:
    """Check an expression's syntax and names, and give it one spelling whatever its spacing."""
    name = unquote(source) if re.fullmatch(BACKTICKED, source, re.DOTALL) else source
    if name in columns and (name != source or "(" not in source):
        return Expression.of_column(name)
    masked = _mask(source, columns)
    if masked.unknown:
        raise masked.unknown[0]

    def restore(match: re.Match[str]) -> str:
        if match[0][0] in "'\"":
            return match[0]
        return _PLACEHOLDER.sub(lambda found: quote(masked.variables[int(found[1])]), match[0])

    return Expression(_TOKEN.sub(restore, ast.unparse(_syntax_tree(masked.code, source))), masked.variables)


def refuse_unsafe(expression: Expression) -> None:
    """Refuse an expression from a file unless it is only columns, arithmetic and standard transforms."""
    code = _mask(expression.text, expression.variables).code
    if not expression.is_column and not _is_safe(_syntax_tree(code, expression.text)):
        raise InputError(
            f"The saved model has the term {expression.text}, which is more than arithmetic and standard "
            "transforms, so it could run any code. If you trust the file, load it with trust_formula=True "
            "(--trust-formula)."
        )


def evaluate(expression: Expression, frame: pd.DataFrame, state: State) -> Any:
    """The expression's value. An empty `state` learns knots, centres and the like; a filled one is reused."""
    if expression.is_column:
        return frame[expression.label]
    masked = _mask(expression.text, expression.variables)
    tree = _syntax_tree(masked.code, expression.text)
    scope = _SCOPE | _formulaic_transforms(tree, state)
    for position, name in enumerate(masked.variables):
        # Powers and products of integers overflow silently.
        column = frame[name].astype(np.float64) if frame[name].dtype.kind in "iuf" else frame[name]
        scope[f"_column{position}_"] = column
    try:
        with np.errstate(all="ignore"):
            return eval(compile(ast.Expression(tree), "<formula>", "eval"), scope)
    except Exception as error:
        for name in expression.variables:
            refuse_numbers_as_text(frame[name], name)
        types = ", ".join(f"{name!r} holds {frame[name].dtype}" for name in expression.variables)
        raise InputError(
            f"Cannot compute {expression.text}: {str(error).rstrip('.')}. Check its arguments"
            + (f" ({types})." if types else ".")
        ) from error


class _Masked(NamedTuple):
    code: str
    variables: tuple[str, ...]
    unknown: list[InputError]


def _mask(source: str, columns: Collection[str]) -> _Masked:
    positions: dict[str, int] = {}
    unknown: list[InputError] = []

    def placeholder(name: str) -> str:
        if name not in columns:
            unknown.append(unknown_name("column", name, columns))
        return f" _column{positions.setdefault(name, len(positions))}_"

    def replace(match: re.Match[str]) -> str:
        token, rest = match[0], source[match.end() :].lstrip()
        if token == "^":
            return "**"  # as in R; nobody means exclusive or
        if token[0] == "`":
            return placeholder(unquote(token))
        if token.startswith("Q("):
            return placeholder(token[3:-2])
        if token[0] in "'\"" or token in ("True", "False", "None") or re.match("=(?!=)", rest):
            return token
        is_called = rest.startswith("(")
        if token in columns and not is_called:
            return placeholder(token)
        if keyword.iskeyword(token) or token.startswith(("np.", "contr.")):
            return token
        owner = next((stem for stem in _stems(token) if stem in columns), None)
        if owner is not None and hasattr(pd.Series, token[len(owner) + 1 :].partition(".")[0]):
            return placeholder(owner) + token[len(owner) :]
        if is_called and token in _R_NAMES:
            unknown.append(InputError(f"Write {_R_NAMES[token]} for R's {token}(...)."))
        elif token not in _KNOWN:
            kind, known = ("function", _KNOWN) if is_called else ("column", columns)
            unknown.append(unknown_name(kind, token, known))
        return token

    return _Masked(_TOKEN.sub(replace, source), tuple(positions), unknown)


def _stems(dotted: str) -> Iterator[str]:
    while dotted := dotted.rpartition(".")[0]:
        yield dotted


def _syntax_tree(code: str, source: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError) as error:
        raise InputError(
            f"Cannot read {source} in the formula. Write it as Python, with odd column names in backticks."
        ) from error


def _is_safe(node: ast.AST) -> bool:
    if isinstance(node, ast.Name | ast.Attribute):
        dotted = ast.unparse(node)
        return dotted in _SAFE_NAMES or _SAFE_COLUMN.fullmatch(dotted) is not None
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_") and _is_safe(node.value)
    if isinstance(node, ast.Call) and ast.unparse(node.func) not in _SAFE_NAMES:
        return False
    return isinstance(node, _SAFE_SYNTAX) and all(map(_is_safe, ast.iter_child_nodes(node)))


def _formulaic_transforms(tree: ast.expr, state: State) -> dict[str, Any]:
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)} & {*_STATEFUL, *_CONTRASTS}
    if not names:
        return {}
    from formulaic.transforms import TRANSFORMS

    # Like R, continue a spline beyond the training range rather than refuse to predict there.
    transforms: dict[str, Any] = dict(TRANSFORMS)
    transforms["bs"] = functools.partial(transforms["bs"], extrapolation="extend")
    # These bases sum to one, so without a constraint they would repeat the intercept.
    for name in ("cc", "cr", "cs"):
        transforms[name] = functools.partial(transforms[name], constraints="center")
    calls = itertools.count()

    def remembering(transform: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *args, **kwargs: transform(*args, _state=state.setdefault(next(calls), {}), **kwargs)

    return {name: remembering(transforms[name]) if name in _STATEFUL else transforms[name] for name in names}
