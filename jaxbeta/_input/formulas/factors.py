"""An expression's value on some rows, as numbers or as levels, checked and ready to become columns."""

import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbeta import _limits
from jaxbeta._errors import InputError, unknown_name
from jaxbeta._input.columns import has_long_integers, is_date_text, refuse_numbers_as_text
from jaxbeta._input.formulas.arithmetic import widen
from jaxbeta._input.formulas.evaluation import State, evaluate
from jaxbeta._input.formulas.expressions import Expression, quote
from jaxbeta._input.formulas.functions import Categorical
from jaxbeta._input.size import refuse_too_large
from jaxbeta._input.table import listed, name_rows, sort_levels


class Numbers(NamedTuple):
    columns: dict[str, np.ndarray]  # by the suffix of their name: "" for a lone column

    def width(self, coding: str) -> int:
        return len(self.columns)


class Levels(NamedTuple):
    codes: np.ndarray
    levels: tuple[Any, ...]
    contrasts: Any  # formulaic's, or None for the differences from the first level

    def width(self, coding: str) -> int:
        if coding == "contrasts" and self.contrasts is not None:
            return len(self.coding(reduced=True))
        return max(1, len(self.levels) - (coding == "contrasts"))

    def coding(self, reduced: bool) -> dict[str, np.ndarray]:
        """Each column's value at each level, by the suffix of its name: contrasts, or else indicators."""
        from formulaic.transforms.contrasts import TreatmentContrasts

        # A lone level keeps its constant column, so that models with this term count as rank-deficient.
        reduced, levels = reduced and len(self.levels) > 1, list(self.levels)
        contrasts = self.contrasts if reduced and self.contrasts is not None else TreatmentContrasts()
        matrix = contrasts.get_coding_matrix(levels, reduced_rank=reduced)
        template = contrasts.get_factor_format(levels, reduced_rank=reduced)
        columns = zip(matrix.columns, matrix.to_numpy(float).T, strict=True)
        return {template.format(name="", field=level_name(key)): values for key, values in columns}


Factor = Numbers | Levels


def learn_factor(expression: Expression, frame: pd.DataFrame, state: State) -> Factor:
    """Evaluate on the training rows, which fix the levels and fill `state`."""
    value = _value(expression, frame, state)
    if not isinstance(value, Categorical):
        if isinstance(value, dict) or value.dtype.kind in "fiu":
            _refuse_rounded_away(expression, value)
            return _numbers(expression, value, frame)
        _refuse_unlikely_factor(expression, value)
        value = Categorical(value)
    if (undefined := value.values.isna().to_numpy()).any():
        raise InputError(
            f"{expression.text} is undefined in {name_rows(frame.index, undefined)}. Give every row a level, "
            "or remove those rows."
        )
    try:
        levels = levels_of(value.values) if value.levels is None else tuple(dict.fromkeys(value.levels))
        codes = _codes(expression, value.values, levels)
    except TypeError as error:
        raise InputError(f"{expression.text} must give one number or text for each row.") from error
    if value.baseline is not None:
        names = [level_name(level) for level in levels]
        if value.baseline not in names:
            raise unknown_name(f"level of {expression.text}", value.baseline, names)
        levels = tuple(sorted(levels, key=lambda level: level_name(level) != value.baseline))
        codes = _codes(expression, value.values, levels)
    used, codes = np.unique(codes, return_inverse=True)
    if len(used) > _limits.MAX_COLUMNS:
        raise InputError(
            f"{expression.label!r} has {len(used):,} levels, and the limit is {_limits.MAX_COLUMNS:,} "
            "columns. Merge levels, or leave it out."
        )
    factor = Levels(codes, tuple(levels[code] for code in used), None)
    return factor if value.contrasts is None else _with_contrasts(expression, factor, value.contrasts)


def apply_factor(expression: Expression, training: pd.DataFrame, new: pd.DataFrame) -> Factor:
    """Evaluate on new rows, with the levels, knots and centres of the training rows."""
    state: State = {}
    learnt = learn_factor(expression, training, state)

    def apply(frame: pd.DataFrame) -> Factor:
        value = _value(expression, frame, state)
        if isinstance(learnt, Numbers):
            return _numbers(expression, value, frame)
        values = value.values if isinstance(value, Categorical) else value
        return learnt._replace(codes=_codes(expression, values, learnt.levels))

    if not expression.is_column:
        for row in _telling_rows(expression, training):
            try:
                same = np.allclose(_row(apply(training.iloc[[row]]), 0), _row(learnt, row), 1e-9, 1e-12)
            except InputError:
                same = False
            if not same:
                raise InputError(
                    f"{expression.text} depends on the other rows, so it would mean something else in new "
                    "data. Fit again with center() or scale(), or with the term computed as a column."
                )
    return apply(new)


def collect_factors(
    expressions: Iterable[Expression], make: Callable[[Expression], Factor], rows: int
) -> dict[Expression, Factor]:
    """Each expression's factor, stopping as soon as they are known to be too wide together."""
    factors, fewest_columns = {}, 0
    for expression in expressions:
        factors[expression] = make(expression)
        fewest_columns += factors[expression].width("contrasts") - 1
        refuse_too_large(rows, fewest_columns)
    return factors


def numeric_column(expression: Expression, factor: Factor, role: str) -> np.ndarray:
    """The one column of a response or an offset."""
    if isinstance(factor, Levels) or len(factor.columns) != 1:
        raise InputError(f"The {role} {expression.label!r} must be one column of numbers.")
    return next(iter(factor.columns.values())).astype(np.float64)


def levels_of(values: pd.Series) -> tuple[Any, ...]:
    """The levels that occur: in a Categorical's own order, else sorted as R does, "a" before "B"."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return tuple(values.cat.remove_unused_categories().cat.categories.tolist())
    return tuple(sort_levels(values))


def level_name(level: Any) -> str:
    return str(int(level) if isinstance(level, float | np.floating) and level.is_integer() else level)


def _value(expression: Expression, frame: pd.DataFrame, state: State) -> Any:
    """A Series, a Categorical of a Series, or a dict of Series for a term of several columns."""
    for name in expression.variables:
        if frame[name].dtype.kind == "f" and (infinite := np.isinf(frame[name].to_numpy())).any():
            raise InputError(
                f"Column {name!r} is infinite in {name_rows(frame.index, infinite)}. Correct or remove those "
                "rows."
            )
    value = evaluate(expression, frame, state)
    if expression.is_column:
        return value

    def series(values: Any) -> pd.Series:
        if callable(values) or values is None:
            raise TypeError("it gives none")
        column = pd.Series(values.array if isinstance(values, pd.Series) else values, frame.index)
        if column.dtype == object:
            column.unique()  # which fails on lists, contrasts and whatever else cannot be a level
        if isinstance(column.dtype, pd.BooleanDtype) and not column.hasnans:
            return column.astype(bool)
        return widen(column) if column.dtype == np.float32 else column

    try:
        if isinstance(value, Categorical):
            while isinstance(inner := value.values, Categorical):  # as in C(factor(x), contr.sum)
                outer = {key: part for key, part in value._asdict().items() if part is not None}
                value = inner._replace(**outer | {"values": inner.values})
            levels = None if value.levels is None else list(value.levels)
            return value._replace(values=series(value.values), levels=levels)
        if isinstance(value, Mapping):
            return {f"[{key}]": series(column) for key, column in value.items()}
        if np.ndim(value) == 2:
            refuse_too_large(len(frame), np.shape(value)[1], expression.text)
            return {f"[{j}]": series(column) for j, column in enumerate(np.asarray(value).T, start=1)}
        return series(value)
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{expression.text} must give one value for each row: {error}.") from error


def _numbers(expression: Expression, value: Any, frame: pd.DataFrame) -> Numbers:
    columns = {}
    for suffix, column in (value if isinstance(value, dict) else {"": value}).items():
        if column.dtype.kind not in "fiub":
            refuse_numbers_as_text(column, expression.label)
            raise InputError(f"{expression.label!r} must hold numbers, not values like {column.iloc[0]!r}.")
        columns[suffix] = column.to_numpy()
        if not expression.is_column and (undefined := ~np.isfinite(columns[suffix])).any():
            there = ", ".join(f"{name} = {frame[name][undefined].iloc[0]}" for name in expression.variables)
            raise InputError(
                f"{expression.text} is infinite or undefined in {name_rows(frame.index, undefined)} (first "
                f"at {there or 'every value'}). Change the transform, or remove those rows."
            )
    if not columns:
        raise InputError(f"{expression.text} gives no columns. Check its arguments.")
    return Numbers(columns)


def _refuse_rounded_away(expression: Expression, value: Any) -> None:
    if isinstance(value, dict) or not has_long_integers(value):
        return
    low, high = int(value.min()), int(value.max())
    if low < high and np.spacing(float(max(high, -low))) > 1e-6 * (high - low):
        raise InputError(
            f"{expression.label!r} holds whole numbers that differ only in digits that a float lacks. For "
            f"codes write C({expression.text}), and for amounts I({expression.text} - {low})."
        )


def _refuse_unlikely_factor(expression: Expression, values: pd.Series) -> None:
    label, text = expression.label, expression.text
    if values.dtype.kind in "mM":
        season = f" or I({text}.dt.day_of_year) for the season," if values.dtype.kind == "M" else ""
        raise InputError(
            f"Column {label!r} holds dates or times. Turn it into numbers, with julian({text}) for days,"
            f"{season} or into a factor with C({text}), or leave it out."
        )
    if is_date_text(values):
        raise InputError(
            f"Column {label!r} holds dates as text, such as {str(values.iloc[0])!r}, mostly different. "
            f"Convert it to dates and write julian({text}), or write C({text}) for a factor."
        )
    if values.dtype.kind == "c":
        raise InputError(f"{label!r} holds complex numbers. Give real ones.")
    refuse_numbers_as_text(values, label, f" If it is a factor, write C({text}).")


def _codes(expression: Expression, values: pd.Series, levels: tuple[Any, ...]) -> np.ndarray:
    # By name as well as by value, since a file of new rows may hold 2 where the training data held "2".
    position = {unicodedata.normalize("NFC", level_name(level)): code for code, level in enumerate(levels)}
    position.update({level: code for code, level in enumerate(levels)})
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    known = np.array([position.get(value, position.get(level_name(value), -1)) for value in distinct])
    if (known < 0).any():
        unseen = listed(repr(level_name(value)) for value in distinct[known < 0])
        raise InputError(
            f"{expression.label!r} has the unknown level {unseen} in "
            f"{name_rows(values.index, known[codes] < 0)}. Use one of the model's levels: "
            f"{listed(repr(level_name(level)) for level in levels)}."
        )
    return known[codes]


def _with_contrasts(expression: Expression, factor: Levels, contrasts: Any) -> Levels:
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    try:
        contrasts = contrasts() if isinstance(contrasts, type) else contrasts
        contrasts = contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)
        factor = factor._replace(contrasts=contrasts)
        columns = np.array(list(factor.coding(reduced=True).values()))
        if not columns.size or not np.isfinite(columns).all():
            raise ValueError("they must be numbers")
        return factor
    except Exception as error:
        column = quote(expression.variables[0]) if expression.variables else "x"
        raise InputError(
            f"Cannot apply the contrasts of {expression.text}: {str(error).rstrip('.')}. Write, for example, "
            f"C({column}, Treatment({factor.levels[-1]!r}))."
        ) from error


def _telling_rows(expression: Expression, training: pd.DataFrame) -> set[int]:
    """Rows whose value would change if taken alone, were the expression to use a mean, a rank or a cap."""
    numeric = [training[name] for name in expression.variables if training[name].dtype.kind in "fiu"]
    extremes = {int(row) for column in numeric for row in (column.argmin(), column.argmax())}
    return {0, len(training) // 2, len(training) - 1} | extremes


def _row(factor: Factor, row: int) -> list[float]:
    columns = [factor.codes] if isinstance(factor, Levels) else factor.columns.values()
    return [column[row] for column in columns]
