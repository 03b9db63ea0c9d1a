"""Many replications at once, where one walk through all the models answers every approach."""

import numpy as np

from jaxbeta._criteria import Criterion, Penalised
from jaxbeta._engine import solver
from jaxbeta._engine.effort import Effort
from jaxbeta._engine.fits import ROUGH_ERROR, Fits
from jaxbeta._engine.multistart import MULTISTART
from jaxbeta._engine.nesting import model_keys, repeated_pairs
from jaxbeta._search.evaluator import TIE, Evaluator, tie_breakers
from jaxbeta._search.exhaustive import Grid
from jaxbeta._search.space import Space
from jaxbeta._search.tile import Tile
from jaxbeta._search.two_step import Choice
from jaxbeta._study.experiment import Experiment, Picks
from jaxbeta._study.shortlist import LOSS_ERROR, SHORTLIST, WalkedReplications

_FEW_MODELS = 128  # of one response, which would leave most lanes of a walk idle


def pick_in_batch(experiment: Experiment, evaluator: Evaluator) -> Picks:
    space, problem = experiment.space, evaluator.problem
    tile, count = Grid(space, experiment.truth * 1.0, space.free, space.size).tile(0), len(problem.y)
    effort = Effort(walk=count > 1 or len(tile) > _FEW_MODELS, spacing=0, multimodal=False)
    if _can_shortlist(evaluator, tile):
        return _from_shortlists(experiment, evaluator, tile, effort)
    rough = effort.walk and not evaluator.validation
    fits = evaluator.fit_family(tile.masks(), tile.pairs(), effort, rough=rough)
    return _Batch(experiment, evaluator, fits).picks()


def _can_shortlist(evaluator: Evaluator, tile: Tile) -> bool:
    """Not if the host must see most fits anyway: for the guard, for restarts, or to turn some away."""
    problem, masks = evaluator.problem, tile.masks()
    count = len(problem.y)
    return (
        count > 1
        and len(tile) > SHORTLIST
        and evaluator.validation is None
        and not MULTISTART.has_few_rows(problem, masks).any()
        and not solver.has_no_maximum(problem, np.tile(masks.any(0), (count, 1)), np.arange(count)).any()
    )


def _from_shortlists(experiment: Experiment, evaluator: Evaluator, tile: Tile, effort: Effort) -> Picks:
    """A replication that gives any reason for doubt is brought back whole, for more starts."""
    problem, walked = evaluator.problem, WalkedReplications(experiment, evaluator, tile)
    found, numbers, fits = [], [np.empty(0, int)], walked.shortlists()
    if len(fits):
        reached = np.ones(len(fits), bool)
        doubtful, _ = MULTISTART.suspects(problem, fits, reached, suspected=False, rough=True)
        fits = fits[~doubtful.repeat(SHORTLIST)]
    if len(fits):
        batch = _Batch(experiment, evaluator, fits)
        picks = batch.picks()
        found, numbers = [picks[~batch.surprised]], [fits.responses[::SHORTLIST][~batch.surprised]]
    if len(left := np.setdiff1d(np.arange(len(problem.y)), numbers[0])):
        fits = walked.whole(left)
        solver.finish(problem, fits, np.arange(len(fits)), rough=True)
        effort.seek_maxima(problem, fits, repeated_pairs(tile.pairs(), len(tile), len(left)), floor=None)
        found.append(_Batch(experiment, evaluator, fits).picks())
    return Picks.join(found)[np.argsort(np.concatenate([*numbers, left]))]


class _Batch:
    """All the models of a small space, or a shortlist of them, for each of many responses.

    Only choices count, so a model needs full precision only once it has come near to winning.
    """

    def __init__(self, experiment: Experiment, evaluator: Evaluator, fits: Fits) -> None:
        self._experiment, self._evaluator, self._places = experiment, evaluator, fits.by_response
        # In the order that breaks ties, so that the first of the best is the winner.
        self._fits = fits[np.lexsort((*tie_breakers(fits.masks), fits.responses))]
        self._terms, self._losses = experiment.space.terms(self._fits.masks), self._losses_of(self._fits)
        self._contending = np.zeros(self._places.shape, bool)
        self._keys: dict[bytes, np.ndarray] = {}
        # For each response, whether polishing moved a loss further than a rough fit should be off.
        self.surprised = np.zeros(len(self._places), bool)

    def picks(self) -> Picks:
        while True:
            choices = self._experiment.choices(self._choose)
            rough = np.flatnonzero(self._contending.ravel() & (self._fits.error >= ROUGH_ERROR / 2))
            if not len(rough):
                n_failed = (~self._fits.converged)[self._places].sum(1)
                return Picks(*choices, np.full_like(n_failed, self._experiment.space.size), n_failed)
            self._evaluator.polish(self._fits, rough)
            losses = self._losses_of(self._fits[rough])
            moved = ~np.isclose(losses, self._losses[:, rough], rtol=0, atol=LOSS_ERROR).all(0)
            self.surprised[rough[moved] // self._places.shape[1]] = True
            self._losses[:, rough] = losses

    def _losses_of(self, fits: Fits) -> np.ndarray:
        """(criteria, fits). Under the guard, a model has its whole ℓ until it has been validated."""
        measures = self._evaluator.measure(fits)
        if measures.credited is not None:
            measures = measures._replace(
                credited=np.where(np.isnan(fits.validated), measures.llf, measures.credited)
            )
        return np.fmin([criterion._loss(measures) for criterion in self._evaluator.criteria], np.inf)

    def _inside(self, part: Space) -> np.ndarray:
        """(responses, models): which have the terms that `part` holds fixed, and no other of those."""
        if (free := part.free.tobytes()) not in self._keys:
            self._keys[free] = model_keys(self._terms & ~part.free)[self._places]
        return self._keys[free] == model_keys(part.kept)[..., None]

    def _choose(self, _: str, part: Space, criterion: Criterion) -> Choice:
        """Under the guard, a model that would win has to earn it."""
        inside, losses = self._inside(part), self._losses[self._evaluator.criteria.index(criterion)]
        guarded = self._evaluator.validation is not None and isinstance(criterion, Penalised)
        while True:
            loss = np.where(inside, losses.reshape(inside.shape), np.inf)
            least = loss.min(1, keepdims=True)
            best, made = self._places[:, 0] + (loss <= least + TIE).argmax(1), np.isfinite(least[:, 0])
            if not guarded or not np.isnan(self._fits.validated[best[made]]).any():
                self._contending |= loss < least + LOSS_ERROR
                return Choice(self._terms[best], made)
            self._evaluator.validate(self._fits, best[made])
            self._losses[:, best] = self._losses_of(self._fits[best])
