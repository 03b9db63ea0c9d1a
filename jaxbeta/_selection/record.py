"""A selection as JSON and plain arrays, and back."""

from dataclasses import replace

import numpy as np

from jaxbeta._criteria import WEIGHING, Criterion, Sizes, find_criterion
from jaxbeta._input.design import Design
from jaxbeta._model.estimate import Estimate
from jaxbeta._model.record import Meta, read_estimate, read_measures, write_estimate, write_measures
from jaxbeta._run.archive import Arrays, from_arrays, nested, to_arrays, within
from jaxbeta._run.schemas import SCHEMAS
from jaxbeta._search.coverage import Claim, Coverage, Ending
from jaxbeta._search.space import Space
from jaxbeta._selection.ranking import Ranking
from jaxbeta._user_criteria import Recorded, RecordedPenalty

Parts = tuple[Design, str, str, bool, tuple[Ranking, ...], Estimate]

_WEIGHTS_OF_VERSION_1 = ("AIC", "AICc", "SIC", "SICc", "HQ", "HQc")


def write_selection(
    design: Design, method: str, criterion: str, advised: bool, rankings: tuple[Ranking, ...], best: Estimate
) -> tuple[Meta, Arrays]:
    meta, arrays = write_estimate(best, design)
    meta |= {"content": "selection", "method": method, "criterion": criterion, "advised": advised}
    meta["steps"] = []
    meta |= {f"{role}_terms": side.terms for role, side in best.design.submodels.items()}
    for ranking in rankings:
        # The count is text because other programs read a JSON number as a float.
        step = {"criteria": [each.name for each in ranking.criteria], "n_models": str(ranking.n_models)}
        fields = {
            stored: getattr(record, name)
            for record in (ranking, ranking.coverage)
            for name, stored in SCHEMAS[type(record).__name__].items()
        }
        own, gap = {name: each for name, each in fields.items() if np.ndim(each)}, ranking.coverage.gap
        plain = {name: each for name, each in fields.items() if name not in own}
        meta["steps"].append(plain | step | {"exact": ranking.coverage.exact})
        own |= write_measures(ranking.measures)
        own |= _write_criteria(ranking) | {"gap": np.nan if gap is None else gap}
        own |= {name: each for name in ("folds", "groups") if (each := getattr(ranking, name)) is not None}
        arrays |= nested(ranking.step, own | (to_arrays(ranking.space, "space") if ranking.space else {}))
    return meta, arrays


def _write_criteria(ranking: Ranking) -> Arrays:
    """A user's criterion is stored under its place in the list, since its name can be any text."""
    weights, arrays = dict(ranking.log_weights), {}
    for place, each in enumerate(ranking.criteria):
        if isinstance(each, Recorded):
            arrays[f"criteria/{place}/values"] = each.values
        if isinstance(each, RecordedPenalty):
            arrays |= nested(
                f"criteria/{place}", {"penalty": each.table, "log_weights": weights.pop(each.name)}
            )
    # Those of the other step's criterion are of no use here.
    known = {each.name for each in (*WEIGHING, *ranking.criteria)}
    return arrays | nested("log_weights", {name: weights[name] for name in weights if name in known})


def _read_criterion(name: str, own: Arrays, sizes: Sizes) -> Criterion:
    if "penalty" in own:
        return RecordedPenalty(name, own["values"], own["penalty"])
    return Recorded(name, own["values"]) if own else find_criterion(name)._for(sizes)


def read_selection(meta: Meta, arrays: Arrays, design: Design) -> Parts:
    sides = design.submodels.items()
    terms = [[side.terms.index(term) for term in meta[f"{role}_terms"]] for role, side in sides]
    chosen = design.subset(*terms)
    rankings = tuple(_read_ranking(step, within(step["step"], arrays), design) for step in meta["steps"])
    best = read_estimate(meta, arrays, chosen)
    return design, meta["method"], meta["criterion"], meta["advised"], rankings, best


def _read_ranking(meta: Meta, arrays: Arrays, design: Design) -> Ranking:
    as_stored: Meta = {name: (meta | arrays)[stored] for name, stored in SCHEMAS["Ranking"].items()}
    weights = within("log_weights", arrays)
    weights = weights or dict(zip(_WEIGHTS_OF_VERSION_1, arrays["log_weights"], strict=True))
    stored = {name: within(f"criteria/{place}", arrays) for place, name in enumerate(meta["criteria"])}
    weights |= {name: own["log_weights"] for name, own in stored.items() if "penalty" in own}
    p, width = len(design.mean.columns), len(design.labels)
    sizes = Sizes(design.nobs, p, width - p, width - len(design.parts))
    ranking = Ranking(
        criteria=tuple(_read_criterion(name, own, sizes) for name, own in stored.items()),
        n_models=int(meta["n_models"]),
        coverage=Coverage(Claim.FOUND, Ending.STOPPED, 0, None),
        space=from_arrays(Space, arrays, "space") if within("space", arrays) else None,
        log_weights=weights,
        folds=arrays.get("folds"),
        groups=arrays.get("groups"),
        measures=read_measures(arrays),
        **as_stored,
    )
    gap = None if np.isnan(arrays["gap"]) else float(arrays["gap"])
    if "claim" not in meta:  # version 1 says only whether the search finished
        n_proved = len(ranking.best(ranking.criteria[0])) if meta["exact"] else int(gap == 0)
        proof = Claim.PROVED if ranking.search == "bound" else Claim.ALL_FITTED
        claim = proof if n_proved else Claim.FOUND
        ending = Ending.FINISHED if meta["exact"] else Ending.STOPPED
    else:
        claim, ending, n_proved = Claim(meta["claim"]), Ending(meta["ending"]), meta["n_proved"]
    return replace(ranking, coverage=Coverage(claim, ending, n_proved, gap, meta["n_false_bounds"]))
