"""From an expression as the user wrote it, in R's notation or Python's, to its one spelling in Python."""

import ast
import functools
import re
import unicodedata
from collections.abc import Collection

from jaxbeta._errors import InputError, shortened, unknown_name
from jaxbeta._input.formulas.expressions import (
    BACKTICKED,
    PLACEHOLDER,
    STRING,
    Expression,
    mask,
    unmask,
    unquote,
)
from jaxbeta._input.formulas.functions import CONSTANTS, CURES, FUNCTIONS, MISSING_CURE

# Python's and, or and not have the precedence of R's &, | and !. Its own & and | bind too tightly.
_PYTHON_FOR = {"^": "**", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}
_PYTHON_FOR |= {"%%": "%", "%/%": "//", "%in%": "@"}
_R_SYNTAX = re.compile(
    rf"{STRING}|{BACKTICKED}|%(?:in|/)?%|&&?|\|\|?|!(?!=)|\^|\$|\b(?:base|stats|splines)::|(?<![\w.])\d+L\b",
    re.DOTALL,
)
_LITERALS = {"TRUE": True, "T": True, "FALSE": False, "F": False, "NULL": None}
_ABOUT_MISSING = ("isna", "isnull", "notna", "notnull", "fillna", "ffill", "bfill", "interpolate")


def parse_expression(source: str, columns: Collection[str]) -> Expression:
    """Check an expression's syntax and names, and give it one spelling whatever its spacing."""
    name = unquote(source) if re.fullmatch(BACKTICKED, source, re.DOTALL) else source
    if name in columns and (name != source or "(" not in source):
        return Expression.of_column(name)
    if name != source or (re.fullmatch(r"[\w.]+", source) and source.partition(".")[0] not in columns):
        raise unknown_name("column", name, columns)

    tree, variables, names = mask(_R_SYNTAX.sub(_to_python, source), columns, source)
    for name, is_called in names:
        _check_name(name, is_called, columns)
    for name in variables:
        if name not in columns:
            raise unknown_name("column", name, columns)
    for node in ast.walk(tree):
        _refuse_misleading(node, columns if not variables else ())
    try:
        tree = _Respell(has_r_operators=bool(re.search("%(in|/)?%", source))).visit(tree)
        return Expression(unmask(tree, variables, [name for name, _ in names]), variables)
    except InputError:
        raise
    except (RecursionError, LookupError, ValueError) as error:
        raise InputError(
            f"Cannot read {shortened(source)} in the formula. Compute it as a column."
        ) from error


def _to_python(match: re.Match[str]) -> str:
    token = match[0]
    if token == "$":
        raise InputError("A formula names columns directly: write x for data$x.")
    if token[0].isdigit():
        return token.removesuffix("L")
    return "" if token.endswith("::") else _PYTHON_FOR.get(token, token)


def _check_name(name: str, is_called: bool, columns: Collection[str]) -> None:
    if name in FUNCTIONS or (not is_called and (name in CONSTANTS or name in _LITERALS)):
        return
    if is_called and name in CURES:
        raise InputError(f"Formulas have no {name}(...). {CURES[name]}")
    raise unknown_name("function", name, FUNCTIONS) if is_called else unknown_name("column", name, columns)


def _refuse_misleading(node: ast.AST, unused_columns: Collection[str]) -> None:
    """Refuse what Python would compute, but not as the user means it."""
    match node:
        case ast.Subscript(ast.Name(name), ast.Constant() | ast.UnaryOp()) if PLACEHOLDER.fullmatch(name):
            raise InputError(
                "R counts rows from 1 and Python from 0. For the first value of x, write x.iloc[0]."
            )
        case ast.Attribute(ast.Name(name), method) if (
            PLACEHOLDER.fullmatch(name) and method in _ABOUT_MISSING
        ):
            raise InputError(f"A formula cannot use {method}. {MISSING_CURE}")
        case ast.Call(ast.Attribute(_, "isnan" | "nan_to_num" as function), [ast.Name(), *_]):
            raise InputError(f"A formula cannot use {function} on a column. {MISSING_CURE}")
        case ast.Compare(ast.UnaryOp(ast.Invert()), _, [ast.Constant(value)]) if not isinstance(value, bool):
            raise InputError("~ applies before a comparison does. Write !(a > 0) for the opposite of a > 0.")
        case ast.Constant(int(number)) if 1 < number < 10**18 and str(number) in unused_columns:
            raise InputError(f"In a formula, {number} is a number and not a column.")


class _Respell(ast.NodeTransformer):
    def __init__(self, has_r_operators: bool) -> None:
        self._has_r_operators = has_r_operators

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Constant(_LITERALS[node.id]) if node.id in _LITERALS else node

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        # The form that the data's text is given, too.
        return ast.Constant(unicodedata.normalize("NFC", node.value)) if isinstance(node.value, str) else node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        joint = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        operands = map(self.visit, node.values)
        return functools.reduce(lambda left, right: ast.BinOp(left, joint, right), operands)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        symbol = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(symbol, self.visit(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if self._has_r_operators and isinstance(node.op, ast.Mod | ast.FloorDiv | ast.MatMult):
            _refuse_bare_product(node)
        left, right = self.visit(node.left), self.visit(node.right)
        return _is_in(left, right) if isinstance(node.op, ast.MatMult) else ast.BinOp(left, node.op, right)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        if len(node.ops) > 1:
            raise InputError("A comparison has two sides. Join several with &, as in I(1 < x & x < 3).")
        left, right = self.visit(node.left), self.visit(node.comparators[0])
        if isinstance(node.ops[0], ast.In):
            return _is_in(left, right)
        if isinstance(node.ops[0], ast.NotIn):
            return ast.UnaryOp(ast.Invert(), _is_in(left, right))
        return ast.Compare(_bracketed(left), node.ops, [_bracketed(right)])


def _is_in(values: ast.expr, choices: ast.expr) -> ast.expr:
    return ast.Call(ast.Name("isin"), [values, choices], [])


def _bracketed(node: ast.expr) -> ast.expr:
    """Python would write (u & v) == w without its brackets, and that text would be read back as R's."""
    is_logical = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
    return ast.Name(f"({ast.unparse(node)})") if is_logical else node


def _refuse_bare_product(node: ast.BinOp) -> None:
    left = node.left
    is_bare = (left.lineno, left.col_offset) == (node.lineno, node.col_offset)
    if is_bare and isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div):
        raise InputError(
            "After * or /, R and Python group %%, %/% and %in% differently. Add brackets: a * (b %% c) as in "
            "R, or (a * b) %% c."
        )
