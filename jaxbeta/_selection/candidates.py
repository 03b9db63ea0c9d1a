"""From a design and the user's restrictions to the space of models."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxbeta._arguments import whole_number
from jaxbeta._errors import InputError
from jaxbeta._input.design import Design, Submodel
from jaxbeta._input.table import listed
from jaxbeta._search.space import Space
from jaxbeta._selection.rules import NO_RULES, Rules

SUBMODELS = ("mean", "dispersion")


def build_space(
    design: Design,
    keep: Any = (),
    keep_dispersion: Any = (),
    max_terms: Any = None,
    hierarchy: bool = True,
    rules: Rules = NO_RULES,
) -> Space:
    submodels = (design.mean, design.dispersion)
    side = np.repeat([0, 1], [len(submodel.terms) for submodel in submodels])
    needs, kept = np.eye(len(side), dtype=bool), np.zeros(len(side), bool)
    excludes, possible = np.zeros_like(needs), np.ones(len(side), bool)
    term_of_column: list[int] = []
    for submodel, first, names in zip(
        submodels, (0, len(design.mean.terms)), (keep, keep_dispersion), strict=True
    ):
        term_of_column.append(-1)
        for term, (columns, parents) in enumerate(zip(submodel.term_columns, submodel.parents, strict=True)):
            term_of_column += [first + term] * len(columns)
            needs[first + term, [first + parent for parent in parents if hierarchy]] = True
        kept[[first + term for term in _find_terms(submodel, names)]] = True
        own = slice(first, first + len(submodel.terms))
        needs[own, own], excludes[own, own], possible[own] = rules.apply(design, submodel, needs[own, own])
    kept |= needs[kept].any(0)
    possible &= ~excludes.diagonal() & ~excludes[kept].any(0)
    if len(barred := np.flatnonzero(kept & ~possible)):
        terms = [term for submodel in submodels for term in submodel.terms]
        raise InputError(
            f"The rules contradict keep: no model can have {listed([terms[term] for term in barred])} under "
            f"them ({rules}). Keep fewer terms, or change the rules."
        )
    most, free = _limits(max_terms, len(side)), ~kept & possible
    for number, name in enumerate(SUBMODELS):
        if (count := int(kept[side == number].sum())) > most[number]:
            raise InputError(
                f"The {name} submodel must keep {count} terms, but max_terms allows {most[number]}, and kept "
                "terms count. Raise max_terms or keep fewer."
            )
        free[side == number] &= count < most[number]
    return Space(np.array(term_of_column), side, needs, kept, free, most, excludes, str(rules))


def term_names(design: Design, mask: np.ndarray) -> tuple[tuple[str, ...], tuple[str, ...]]:
    mean, dispersion = term_numbers(design, mask)
    return tuple(design.mean.terms[j] for j in mean), tuple(design.dispersion.terms[j] for j in dispersion)


def term_numbers(design: Design, mask: np.ndarray) -> tuple[list[int], list[int]]:
    """The terms of the mean and of the dispersion whose columns are in `mask`."""
    p = len(design.mean.columns)
    return (
        [term for term, columns in enumerate(design.mean.term_columns) if mask[columns[0]]],
        [term for term, columns in enumerate(design.dispersion.term_columns) if mask[p + columns[0]]],
    )


def _find_terms(submodel: Submodel, names: Any) -> list[int]:
    names = [names] if isinstance(names, str) else () if names is None else names
    if not isinstance(names, Iterable):
        raise InputError(f"keep and keep_dispersion take names of terms, such as ['age'], not {names!r}.")
    return [submodel.term_index(name) for name in names]


def _limits(max_terms: Any, no_limit: int) -> tuple[int, int]:
    limits = max_terms if isinstance(max_terms, tuple | list) else (max_terms, max_terms)
    if len(limits) != 2:
        raise InputError(f"max_terms takes one number, or a pair (mean, dispersion), not {max_terms!r}.")
    mean, dispersion = (
        no_limit if limit is None else min(no_limit, whole_number("max_terms", limit, 0)) for limit in limits
    )
    return mean, dispersion
