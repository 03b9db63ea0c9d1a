"""The parts of a date that a formula takes, such as day.dt.month, as variables of their own."""

import re
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxbeta._input.design import Design, Submodel
from jaxbeta._input.formulas.evaluation import evaluate
from jaxbeta._input.formulas.expressions import BACKTICKED, STRING, Expression, quote
from jaxbeta._model.effects.variation import with_values

_PART = re.compile(
    rf"(?P<column>{BACKTICKED}|(?<![\w.])[^\W\d][\w.]*?)\.dt\.(?P<part>\w+(\(\))?)(?![\w.(])|{STRING}|{BACKTICKED}"
)


class DateParts:
    """`design` is the same model, in which each part is a column that can change while the others stay."""

    def __init__(self, design: Design) -> None:
        design.encode(design.data[:1])  # checks a formula from a file, once
        design = replace(design, restored=False)
        self._dates = {quote(name): name for name in design.data if design.data[name].dtype.kind in "mM"}
        self._parts: dict[str, Expression] = {}
        sides: dict[str, Any] = {role: self._submodel(side) for role, side in design.submodels.items()}
        self.design = replace(design, **sides, data=self.added_to(design.data))

    def added_to(self, frame: pd.DataFrame) -> pd.DataFrame:
        for name, part in self._parts.items():
            frame = with_values(frame, name, evaluate(part, frame, {}).array)
        return frame

    def _submodel(self, side: Submodel) -> Submodel:
        terms = (replace(own, factors=tuple(map(self._expression, own.factors))) for own in side.coded_terms)
        offsets = map(self._expression, side.offset_expressions)
        return replace(side, coded_terms=tuple(terms), offset_expressions=tuple(offsets))

    def _expression(self, expression: Expression) -> Expression:
        found: list[str] = []

        def as_column(match: re.Match[str]) -> str:
            if (date := self._dates.get(match["column"])) is None:
                return match[0]
            found.append(name := f"{date}.dt.{match['part']}")
            self._parts[name] = Expression(match[0], (date,))
            return quote(name)

        text = _PART.sub(as_column, expression.text)
        rest = _PART.sub(lambda match: "" if match["column"] in self._dates else match[0], expression.text)
        split = {self._parts[name].variables[0] for name in found}
        whole = [
            name
            for name in expression.variables
            if name not in split or re.search(rf"(?<![\w.]){re.escape(quote(name))}(?!\w)", rest)
        ]
        return replace(expression, text=text, variables=tuple(dict.fromkeys([*whole, *found])))
