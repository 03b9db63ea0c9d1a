"""The greedy opening of a bound search: an order for the terms, and good models to prune against."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxbeta._engine.columns import distinct_rows
from jaxbeta._engine.fits import Fits
from jaxbeta._search.space import Space
from jaxbeta._search.tally import Judge, ranked

FitMany = Callable[[np.ndarray, np.ndarray], Fits]  # masks and starts → fits


class Seeds:
    """Fits models, but none twice."""

    def __init__(self, fit_many: FitMany, fits: Fits) -> None:
        self.fit_many, self.fits = fit_many, fits
        self._places = {mask.tobytes(): place for place, mask in enumerate(fits.masks)}

    def find(self, masks: np.ndarray) -> np.ndarray:
        """Where each model is among `fits`, or −1."""
        return np.array([self._places.get(mask.tobytes(), -1) for mask in masks], int)

    def fit(self, masks: np.ndarray, starts: np.ndarray | float = np.nan) -> Fits:
        first = np.sort(np.unique(distinct_rows(masks)[1], return_index=True)[1])
        if len(new := first[self.find(masks[first]) < 0]):
            fits = self.fit_many(masks[new], np.broadcast_to(starts, masks.shape)[new])
            self._places |= {mask.tobytes(): place for place, mask in enumerate(fits.masks, len(self.fits))}
            self.fits = Fits.join([self.fits, fits])
        return self.fits[self.find(masks)]


def eliminate(judge: Judge, space: Space, seeds: Seeds) -> Iterator[tuple[np.ndarray, Fits]]:
    """Backward elimination. Yields the order of branching as far as it is known, and the model reached.

    The last term to go is branched on first. Before it come the terms that make a model fail, because no
    node can prune until it is rid of them.
    """
    problem, terms = judge.problem, space.kept | space.free
    dependent = np.concatenate([problem.mean.dependent, problem.dispersion.dependent])
    troublesome = np.isin(np.arange(len(terms)), space.term_of_column[dependent])
    current, gone = seeds.fit(space.masks(terms[None])), list[int]()
    while len(last := np.flatnonzero(terms & space.free & (space.needs[terms].sum(0) == 1))):
        smaller = seeds.fit(space.masks(terms & ~space.needs.T[last]), current.maxima)
        if smaller.converged.any():
            if not current.converged[0]:
                troublesome[last[smaller.converged]] = True
            # ℓ lost per column. The rounding makes exact ties go the same way on every machine.
            height = np.where(smaller.converged, smaller.llf, -np.inf)
            reference = current.llf[0] if current.converged[0] else height.max()
            choice = int(np.argmin(((reference - height) / space.widths[last]).round(6)))
        else:
            choice = int(np.argmax(last + len(terms) * troublesome[last]))
        current, terms = smaller[[choice]], terms & ~space.needs.T[last[choice]]
        gone.insert(0, int(last[choice]))
        yield (
            np.array(space.parents_first(sorted(gone, key=lambda term: not troublesome[term])), int),
            current,
        )


def explore(judge: Judge, space: Space, seeds: Seeds, breadth: int) -> Iterator[None]:
    """Fit the neighbours of the `breadth` best models, until those stay the best."""
    explored: set[int] = set()
    while True:
        terms = space.terms(seeds.fits.masks)
        loss = np.where(space.within_limits(terms), judge.loss(seeds.fits), np.nan)
        places = [place for place in ranked(loss, seeds.fits.masks)[:breadth] if place not in explored]
        if not places:
            return
        explored.update(places)
        around = np.concatenate([space.neighbours(terms[place]) for place in places])
        starts, allowed = (
            seeds.fits.params[places].repeat(space.free.sum(), axis=0),
            space.within_limits(around),
        )
        seeds.fit(space.masks(around[allowed]), starts[allowed])
        yield
