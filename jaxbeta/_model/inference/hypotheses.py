"""Linear hypotheses on the coefficients, written as text: "iq = 0", or "a = 2 * b, dispersion.c = 0"."""

import ast
import re

import numpy as np

from jaxbeta._errors import InputError, unknown_name
from jaxbeta._input.design import Design

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_BRACKETED = re.compile(r"\(.*\)|\[.*\]")


def read_hypothesis(design: Design, text: str) -> tuple[np.ndarray, np.ndarray]:
    """R and q of the hypothesis Rθ = q. A term of several columns gives a row for each."""
    names, used = _names(design), []
    # A name that reads as arithmetic needs its backticks.
    bare = [name for name in names if not re.search(rf"^{_NUMBER}$|[-+*/=,]", _BRACKETED.sub("", name))]
    longest_first = "|".join(map(re.escape, sorted(bare, key=len, reverse=True)))
    quoted = r"(?:(?:mean|dispersion|zero|one)\.)?`[^`]*`"
    token = rf"({quoted}|(?:{longest_first})(?![\w.:\[(]))|{_NUMBER}|([^\s\-+*/=,()]+)"

    def mask(match: re.Match[str]) -> str:
        if not (name := match[1] or match[2]):
            return match[0]
        if (name := name if name in names else name.replace("`", "")) not in names:
            raise unknown_name("coefficient", name, names)
        used.append(names[name])
        return f" _{len(used) - 1} "

    masked = re.sub(token, mask, text)
    k = len(design.labels)
    try:
        rows = []
        for equation in masked.split(","):
            trees = (ast.parse(side.strip(), mode="eval").body for side in re.split("==?", equation))
            first, second, *others = (_linear(tree, used, k) for tree in trees)
            rows += [_paired(first, -side) for side in (second, *others)]
        system = np.vstack(rows)
        if not np.isfinite(system).all():
            raise ValueError
    except (SyntaxError, ValueError, RecursionError, OverflowError, MemoryError):
        raise InputError(
            f"Cannot read the hypothesis {text!r}. Write equations that are linear in the coefficients, with "
            "commas between them, as in 'a = 0, b = 2 * c'. A term of several columns can only equal a "
            "number."
        ) from None
    return system[:, :-1], -system[:, -1]


def _names(design: Design) -> dict[str, tuple[int, ...]]:
    """The coefficients of each column and term. Without its submodel, a name is the mean's if it has one."""
    names: dict[str, tuple[int, ...]] = {}
    for submodel, role, side, span in design.parts:
        own = dict(zip(side.terms, side.term_columns, strict=True))
        own |= {column: (place,) for place, column in enumerate(side.columns)}
        for name, places in own.items():
            names[f"{submodel}.{name}"] = tuple(span.start + place for place in places)
            if role != "boundary":  # whose terms have a coefficient at each end
                names.setdefault(name, names[f"{submodel}.{name}"])
    return names


def _linear(node: ast.expr, used: list[tuple[int, ...]], k: int) -> np.ndarray:
    """(rows, k + 1): the multiples of the coefficients, and last the constant."""
    match node:
        case ast.Constant(value=int() | float() as value):
            return np.append(np.zeros(k), float(value))[None]
        case ast.Name(id=name):
            return np.eye(k + 1)[list(used[int(name[1:])])]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _linear(operand, used, k) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(op=operator):
            left, right = _linear(node.left, used, k), _linear(node.right, used, k)
            if isinstance(operator, ast.Add | ast.Sub):
                return _paired(left, right if isinstance(operator, ast.Add) else -right)
            if isinstance(operator, ast.Mult) and _is_number(left):
                return left[0, -1] * right
            if isinstance(operator, ast.Mult) and _is_number(right):
                return left * right[0, -1]
            if isinstance(operator, ast.Div) and _is_number(right) and right.any():
                return left / right[0, -1]
    raise ValueError


def _paired(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The sum, where it is clear which columns go together."""
    if len(left) + len(right) > 2 and not (_is_number(left) or _is_number(right)):
        raise ValueError
    return left + right


def _is_number(form: np.ndarray) -> bool:
    return not form[:, :-1].any()
