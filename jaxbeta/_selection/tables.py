"""A ranking as data frames."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxbeta._criteria import CRITERIA, Criterion
from jaxbeta._engine.status import Status
from jaxbeta._input.design import Design
from jaxbeta._model.estimate import criteria_for
from jaxbeta._selection.candidates import term_names
from jaxbeta._selection.ranking import Ranking


def models_frame(design: Design, masks: np.ndarray) -> pd.DataFrame:
    names = [term_names(design, mask) for mask in masks]
    return pd.DataFrame(names, columns=list(design.submodels), dtype=object).assign(k=masks.sum(1))


def by_term(design: Design, by_column: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """A column for each submodel, from its own vector (K,). NaN for a term that is no candidate there."""
    names = pd.Index(list(dict.fromkeys(design.terms)), dtype=str, name="term")
    frame = pd.DataFrame(np.nan, names, list(design.submodels))
    for part, (side, values) in zip(design.parts, by_column.items(), strict=False):
        firsts = [own[0] for own in part.submodel.term_columns]
        frame[side] = pd.Series(values[part.places][firsts], part.submodel.terms)
    return frame


def top_models(design: Design, ranking: Ranking, criterion: Criterion) -> pd.DataFrame:
    best, measures = ranking.best(criterion), ranking.measures
    shown = {each.name: each for each in (*criteria_for(design), *ranking.criteria)}
    values = {name: each._value(measures)[best] for name, each in shown.items()}
    credited = {} if measures.credited is None else {"credited_llf": measures.credited[best]}
    return models_frame(design, ranking.masks[best]).assign(llf=measures.llf[best], **credited, **values)


def winners(ranking: Ranking) -> list[tuple[Criterion, int]]:
    """Each criterion that has an admissible model, with the place of its best."""
    order = {name: number for number, name in enumerate(CRITERIA)}
    criteria = sorted(ranking.criteria, key=lambda each: order.get(each.name, -1))
    return [(each, int(best[0])) for each in criteria if len(best := ranking.best(each))]


def choices(design: Design, ranking: Ranking) -> pd.DataFrame:
    found = winners(ranking)
    places = [place for _, place in found]
    values = [each._value(ranking.measures)[place] for each, place in found]
    frame = models_frame(design, ranking.masks[places]).assign(llf=ranking.measures.llf[places], value=values)
    return frame.set_axis(pd.Index([each.name for each, _ in found], name="criterion"))


def failures(design: Design, rankings: tuple[Ranking, ...]) -> pd.DataFrame:
    counts = np.sum([ranking.counts for ranking in rankings], axis=0)
    masks = np.concatenate([ranking.failed_masks for ranking in rankings])
    status = np.concatenate([ranking.failed_status for ranking in rankings])
    rows = {}
    for kind in Status:
        if kind != Status.CONVERGED and counts[kind]:
            examples = [term_names(design, mask) for mask in masks[status == kind]]
            rows[kind.label] = (int(counts[kind]), examples, kind.message)
    index = pd.Index(list(rows), name="status", dtype=object)
    return pd.DataFrame(list(rows.values()), index, ["models", "examples", "message"])
