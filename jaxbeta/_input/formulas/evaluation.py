"""An expression's value on some rows, and whether one from a file is safe to evaluate."""

import ast
import functools
import itertools
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta._errors import InputError, shortened
from jaxbeta._input.columns import refuse_numbers_as_text
from jaxbeta._input.formulas import arithmetic
from jaxbeta._input.formulas.expressions import PLACEHOLDER, Expression, mask
from jaxbeta._input.formulas.functions import BUILTINS, CONSTANTS, CONTRASTS, STATEFUL, STATELESS

# What each stateful function learnt from the training rows, by the order of the calls.
State = dict[int, dict[str, Any]]

# Each operator's function in `arithmetic`, and its name in the standard module `operator`.
_OPERATORS: dict[type, tuple[str, str]] = {
    ast.Add: ("calculate", "add"),
    ast.Sub: ("calculate", "sub"),
    ast.Mult: ("calculate", "mul"),
    ast.Div: ("calculate", "truediv"),
    ast.FloorDiv: ("calculate", "floordiv"),
    ast.Mod: ("calculate", "mod"),
    ast.Pow: ("calculate", "pow"),
    ast.USub: ("signed", "neg"),
    ast.UAdd: ("signed", "pos"),
    ast.BitAnd: ("connect", "and_"),
    ast.BitOr: ("connect", "or_"),
    ast.Invert: ("connect", "invert"),
    ast.Not: ("connect", "invert"),
    ast.Eq: ("compare", "eq"),
    ast.NotEq: ("compare", "ne"),
    ast.Lt: ("compare", "lt"),
    ast.LtE: ("compare", "le"),
    ast.Gt: ("compare", "gt"),
    ast.GtE: ("compare", "ge"),
}
# These take a column as it is, since a cast to float64 would merge long codes.
_EXACT_FUNCTIONS = ("C", "factor", "as_factor", "relevel", "isin")
_RENAMED = {"dayofyear": "day_of_year", "dayofweek": "day_of_week", "daysinmonth": "days_in_month"}

_SAFE_NUMPY = (
    *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "abs", "sin", "cos", "tan", "arcsin"),
    *("arccos", "arctan", "arcsinh", "tanh", "cbrt", "square", "power", "sign", "floor", "ceil", "round"),
    *("minimum", "maximum", "clip", "where", "pi", "e", "inf"),
)
_SAFE_NAMES = {
    *(name.replace(".", "_") for name in (*STATELESS, *STATEFUL, *CONTRASTS, *CONSTANTS) if name != "np"),
    *(f"np.{name}" for name in _SAFE_NUMPY),
    *(f"contr.{name}" for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly")),
}
_SAFE_COLUMN = re.compile(
    PLACEHOLDER.pattern + r"(\.dt\.(year|quarter|month|days?|day_?of_?(year|week)|weekday|hour|minute))?"
)
_SAFE_SYNTAX = (ast.Constant, ast.Load, ast.BinOp, ast.UnaryOp, ast.Compare, *_OPERATORS)


def evaluate(expression: Expression, frame: pd.DataFrame, state: State) -> Any:
    """The expression's value. An empty `state` learns knots, centres and the like; a filled one is reused."""
    if expression.is_column:
        return frame[expression.label]
    tree, variables, _ = mask(expression.text, expression.variables)
    try:
        scope = _scope(tree, state) | {f"_column{j}_": frame[name] for j, name in enumerate(variables)}
        code = compile(ast.fix_missing_locations(ast.Expression(_Guard().visit(tree))), "<formula>", "eval")
        with np.errstate(all="ignore"):
            return eval(code, scope)
    except InputError:
        raise
    except Exception as error:
        for name in expression.variables:
            refuse_numbers_as_text(frame[name], name)
        types = ", ".join(f"{name!r} holds {frame[name].dtype}" for name in expression.variables[:5])
        cause = re.sub(r"^[\w.<>]+\(\) ", "it ", str(error)).rstrip(".")  # without our own function's name
        raise InputError(
            f"Cannot compute {shortened(expression.text)}: {cause}. Check its arguments"
            + (f" ({types})." if types else ".")
        ) from error


def refuse_unsafe(expression: Expression) -> None:
    """Refuse an expression from a file unless it is only columns, arithmetic and standard transforms."""
    if expression.is_column:
        return
    if not _is_safe(mask(expression.text, expression.variables).tree):
        raise InputError(
            f"The saved model has the term {shortened(expression.text)}, which is more than arithmetic and "
            "standard transforms, so it could run any code. If you trust the file, load it with "
            "trust_formula=True (--trust-formula)."
        )


def _is_safe(tree: ast.expr) -> bool:
    # A list of lists would let a short text broadcast to any size, so only contrasts may be one.
    pending: list[tuple[ast.AST, int]] = [(tree, 1)]
    while pending:
        node, lists = pending.pop()
        children = list(ast.iter_child_nodes(node))
        match node:
            case ast.Name() | ast.Attribute():
                dotted, children = ast.unparse(node), []
                is_safe = dotted in _SAFE_NAMES or _SAFE_COLUMN.fullmatch(dotted) is not None
            case ast.keyword(name):
                is_safe = name is not None and not name.startswith("_") and name != "out"
            case ast.Call(ast.Name("C"), [values, *contrasts], keywords):
                pending += [(each, 2 * lists) for each in (*contrasts, *keywords)]
                is_safe, children = True, [values]
            case ast.Call(function):
                is_safe = ast.unparse(function) in _SAFE_NAMES
                lists -= ast.unparse(function) == "c"
            case ast.List() | ast.Tuple():
                is_safe, lists = True, lists - 1
            case _:
                is_safe = isinstance(node, _SAFE_SYNTAX)
        if not is_safe or lists < 0:
            return False
        pending += [(child, lists) for child in children]
    return True


def _scope(tree: ast.expr, state: State) -> dict[str, Any]:
    calls = itertools.count()

    def remembering(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        return function(*arguments, _state=state.setdefault(next(calls), {}), **options)

    scope: dict[str, Any] = {**CONSTANTS, **BUILTINS, **STATELESS, "_arithmetic": arithmetic}
    scope |= {name: functools.partial(remembering, function) for name, function in STATEFUL.items()}
    if any(isinstance(node, ast.Name) and node.id in CONTRASTS for node in ast.walk(tree)):
        from formulaic.transforms import TRANSFORMS

        scope |= {name: TRANSFORMS[name] for name in CONTRASTS}
    return {name.replace(".", "_"): value for name, value in scope.items()}


class _Guard(ast.NodeTransformer):
    """Send operators, and the columns that other code is given, through `arithmetic`."""

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return _call("widen", node) if PLACEHOLDER.fullmatch(node.id) else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        owner = self._exact(node.value) if node.attr == "astype" else self.visit(node.value)
        return ast.Attribute(owner, _RENAMED.get(node.attr, node.attr), node.ctx)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        return self._operation(node.op, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        return self._operation(node.op, node.operand)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        [comparison], [right] = node.ops, node.comparators
        return self._operation(comparison, node.left, right)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name(name), [first, *others], keywords) if name in _EXACT_FUNCTIONS:
                arguments = [self._exact(first), *map(self.visit, others)]
                return ast.Call(node.func, arguments, [*map(self.visit, keywords)])
            case ast.Call(ast.Attribute(ast.Name("np"), "isin"), [values, choices], []) | ast.Call(
                ast.Attribute(values, "isin"), [choices], []
            ):
                return _call("is_in", self._exact(values), self.visit(choices))
            case ast.Call(ast.Attribute(ast.Name("np"), name), arguments, []) if _is_numeric_ufunc(name):
                function = _call("on_numbers", node.func, ast.Constant(getattr(np, name).nin))
                return ast.Call(function, [*map(self.visit, arguments)], [])
        return self.generic_visit(node)

    def _exact(self, node: ast.expr) -> ast.expr:
        return node if isinstance(node, ast.Name) else self.visit(node)

    def _operation(self, symbol: ast.AST, *operands: ast.expr) -> ast.expr:
        if type(symbol) not in _OPERATORS:
            raise TypeError("it has an operator that does not apply to columns")
        function, name = _OPERATORS[type(symbol)]
        return _call(function, ast.Constant(name), *map(self._exact, operands))


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    module = ast.Name("_arithmetic", ast.Load())
    return ast.Call(ast.Attribute(module, function, ast.Load()), [*arguments], [])


def _is_numeric_ufunc(name: str) -> bool:
    function = getattr(np, name, None)
    return isinstance(function, np.ufunc) and any(types.startswith("d") for types in function.types)
