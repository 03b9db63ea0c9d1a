"""The user's rules on which terms may stand together in a submodel."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from jaxbeta._errors import InputError, unknown_name
from jaxbeta._input.design import Design, Submodel


@dataclass(frozen=True)
class Rules:
    exclude: tuple[tuple[str, ...], ...] = ()
    requires: tuple[tuple[str, str], ...] = ()
    max_correlation: float | None = None

    @classmethod
    def check(
        cls, exclude: Any, requires: Any, max_correlation: Any, submodels: Sequence[Submodel]
    ) -> "Rules":
        groups = [_names(group) for group in _names(() if exclude is None else exclude)]
        if any(len({*map(str, group)}) < 2 for group in groups):
            raise InputError(
                f"exclude takes groups of two or more terms, such as [('a', 'b')], not {exclude!r}."
            )
        if not isinstance(requires := {} if requires is None else requires, Mapping):
            raise InputError(
                f"requires maps a term to those it needs, such as {{'I(a^2)': 'a'}}, not {requires!r}."
            )
        if max_correlation is not None and not (
            isinstance(max_correlation, Real) and 0 <= float(max_correlation) <= 1
        ):
            raise InputError(f"max_correlation must be a number from 0 to 1, not {max_correlation!r}.")
        pairs = [(term, needed) for term, all_needed in requires.items() for needed in _names(all_needed)]
        for name in (name for names in (*groups, *pairs) for name in names):
            if all(_place(submodel, name) is None for submodel in submodels):
                terms = dict.fromkeys(term for submodel in submodels for term in submodel.terms)
                raise unknown_name("term", name, terms)
        limit = None if max_correlation is None else float(max_correlation)
        return cls(tuple(map(tuple, groups)), tuple(pairs), limit)

    def __str__(self) -> str:
        parts = [f"at most one of {', '.join(map(str, group))}" for group in self.exclude]
        parts += [f"{term} needs {needed}" for term, needed in self.requires]
        if self.max_correlation is not None:
            parts.append(f"no correlation above {self.max_correlation}")
        return "; ".join(parts)

    def apply(self, design: Design, submodel: Submodel, needs: np.ndarray) -> tuple[np.ndarray, ...]:
        """What each term needs and excludes, directly or through others, and whether it can enter.

        It cannot if it needs a term that is no candidate in this submodel.
        """
        needs, excludes, lacking = needs.copy(), np.zeros_like(needs), np.zeros(len(needs), bool)
        for term, needed in ([_place(submodel, name) for name in pair] for pair in self.requires):
            if term is not None and needed is None:
                lacking[term] = True
            elif term is not None:
                needs[term, needed] = True
        for term in range(len(needs)):  # Warshall's closure
            needs |= needs[:, term, None] & needs[term]
        for group in self.exclude:
            places = [place for name in group if (place := _place(submodel, name)) is not None]
            excludes[np.ix_(places, places)] = True
        np.fill_diagonal(excludes, False)
        stated = needs @ excludes @ needs.T
        if len(torn := np.flatnonzero(stated.diagonal())):
            first, second = np.argwhere(excludes & needs[torn[0]] & needs[torn[0], :, None])[0]
            raise InputError(
                f"The rules contradict each other: {submodel.terms[torn[0]]!r} can be in no model, as it "
                f"needs {submodel.terms[first]!r} and {submodel.terms[second]!r}, which exclude each other. "
                "Remove one of the rules."
            )
        return needs, needs @ (excludes | self._correlated(design, submodel)) @ needs.T, ~(needs @ lacking)

    def _correlated(self, design: Design, submodel: Submodel) -> np.ndarray:
        correlated = np.zeros((len(submodel.terms),) * 2, bool)
        single = [term for term, columns in enumerate(submodel.term_columns) if len(columns) == 1]
        if self.max_correlation is not None and len(single) > 1:
            columns = submodel.matrix[:, [submodel.term_columns[term][0] for term in single]]
            with np.errstate(all="ignore"):  # a constant column is correlated with none
                covariance = np.cov((columns / np.abs(columns).max(0)).T, aweights=design.weights, ddof=0)
                spread = np.sqrt(covariance.diagonal())
                correlation = np.abs(covariance / spread / spread[:, None]).round(12)
            correlated[np.ix_(single, single)] = correlation > self.max_correlation
            np.fill_diagonal(correlated, False)
        return correlated


NO_RULES = Rules()


def _names(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _place(submodel: Submodel, name: Any) -> int | None:
    try:
        return submodel.term_index(name)
    except InputError:
        return None
