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

SUBMODELS = ("mean", "dispersion", "boundary")


def build_space(
    design: Design,
    keep: Any = (),
    keep_dispersion: Any = (),
    max_terms: Any = None,
    hierarchy: bool = True,
    rules: Rules = NO_RULES,
    keep_boundary: Any = (),
) -> Space:
    submodels = list(design.submodels.values())
    if design.boundary is None and np.size(keep_boundary if keep_boundary is not None else ()):
        raise InputError(
            'keep_boundary needs boundary="inflated", and a response that reaches 0 or 1. Leave it out.'
        )
    counts = [len(submodel.terms) for submodel in submodels]
    side, firsts = np.repeat(np.arange(len(counts)), counts), np.cumsum([0, *counts]).tolist()
    needs, kept = np.eye(len(side), dtype=bool), np.zeros(len(side), bool)
    excludes, possible = np.zeros_like(needs), np.ones(len(side), bool)
    term_of_column: list[int] = []
    for part in design.parts:
        term_of_column.append(-1)
        for term, columns in enumerate(part.submodel.term_columns, firsts[SUBMODELS.index(part.role)]):
            term_of_column += [term] * len(columns)
    to_keep = (keep, keep_dispersion, keep_boundary)
    for submodel, first, names in zip(submodels, firsts, to_keep, strict=False):
        for term, parents in enumerate(submodel.parents):
            needs[first + term, [first + parent for parent in parents if hierarchy]] = True
        kept[[first + term for term in _find_terms(submodel, names)]] = True
        own = slice(first, first + len(submodel.terms))
        needs[own, own], excludes[own, own], possible[own] = rules.apply(design, submodel, needs[own, own])
    kept |= needs[kept].any(0)
    possible &= ~excludes.diagonal() & ~excludes[kept].any(0)
    if len(barred := np.flatnonzero(kept & ~possible)):
        raise InputError(
            f"The rules contradict keep: no model can have {listed(design.terms[term] for term in barred)} "
            f"under them ({rules}). Keep fewer terms, or change the rules."
        )
    most, free = _limits(max_terms, len(side), len(submodels)), ~kept & possible
    for number, name in enumerate(design.submodels):
        if (count := int(kept[side == number].sum())) > most[number]:
            raise InputError(
                f"The {name} submodel must keep {count} terms, but max_terms allows {most[number]}, and kept "
                "terms count. Raise max_terms or keep fewer."
            )
        free[side == number] &= count < most[number]
    return Space(np.array(term_of_column), side, needs, kept, free, most, excludes, str(rules))


def design_of(design: Design, mask: np.ndarray) -> Design:
    """The design of the one model that has the columns in `mask`."""
    return design.subset(*term_numbers(design, mask))


def term_names(design: Design, mask: np.ndarray) -> tuple[tuple[str, ...], ...]:
    sides = zip(design.submodels.values(), term_numbers(design, mask), strict=True)
    return tuple(tuple(side.terms[j] for j in numbers) for side, numbers in sides)


def term_numbers(design: Design, mask: np.ndarray) -> list[list[int]]:
    """For each submodel, the terms whose columns are in `mask`."""
    return [
        [term for term, columns in enumerate(part.submodel.term_columns) if mask[part.places][columns[0]]]
        for part in design.parts[: len(design.submodels)]
    ]


def _find_terms(submodel: Submodel, names: Any) -> list[int]:
    names = [names] if isinstance(names, str) else () if names is None else names
    if not isinstance(names, Iterable):
        raise InputError(f"keep and keep_dispersion take names of terms, such as ['age'], not {names!r}.")
    return [submodel.term_index(name) for name in names]


def _limits(max_terms: Any, no_limit: int, submodels: int) -> tuple[int, ...]:
    limits = max_terms if isinstance(max_terms, tuple | list) else (max_terms,) * submodels
    if len(limits) not in (2, submodels):
        third = ", or three with the boundary's" * (submodels == 3)
        raise InputError(
            f"max_terms takes one number, or a pair (mean, dispersion){third}, not {max_terms!r}."
        )
    limits = (*limits, None)[:submodels]
    return tuple(no_limit if n is None else min(no_limit, whole_number("max_terms", n, 0)) for n in limits)
