"""`jaxbeta.Criterion`: a user's function of the models' statistics, or a user's penalty on −2ℓ.

Before any work, the function is tried on made-up models of the job's sizes. That finds its faults early, and
its values there stand for it in a checkpoint, whatever closures and globals it reads.
"""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from jaxbeta import _criteria
from jaxbeta._criteria import SHARES, Measures, Penalised, Sizes, is_built_in
from jaxbeta._errors import InputError
from jaxbeta._user_function import UserFunction

STATISTICS = ("llf", "llnull", "k", "r", "s", "n", *sorted(SHARES))
# A criterion's name heads a column beside these.
_COLUMNS = {"mean", "dispersion", "boundary", "k", "llf", "credited", "credited_llf", "separated"}
_COLUMNS |= {"delta", "Δ", "weight", "evidence"}
_TRIAL_MODELS = 2048
# Values are tied if they are within `TIE`, which suits the scale of −2ℓ. Those that are smaller than this
# may be on any scale, so they are spread out until only their relative differences count.
_USUAL_MAGNITUDE = 100.0


class Criterion(_criteria.Criterion):
    """A criterion of your own, in plain NumPy. Smaller is better, and NaN or inf rules a model out.

    name: heads its column in tables.
    function: of `m`, which holds arrays with an entry for each model of a batch: `llf`, `llnull`, the numbers
        of columns `k`, `r` (mean) and `s` (the others), `n`, and the unexplained shares `u_link`, `u_mean`
        and `u_dispersion`. A model's value must not depend on the other models.
    penalty: in place of `function`, a function of the arrays `r` and `s` and the number `n`, which is added
        to −2ℓ. It must not fall as r or s grows. Bounds, weights, importance and the guard then apply.
    """

    larger_is_better = False
    _sizes: Sizes  # at which it was tried
    _has_travelled = False

    def __new__(cls, name: Any = None, function: Any = None, *, penalty: Any = None) -> "Criterion":
        kind = OfStatistics if penalty is None else OfPenalty
        return super().__new__(kind if cls is Criterion else cls)

    def __init__(
        self,
        name: str,
        function: Callable[[Any], Any] | None = None,
        *,
        penalty: Callable[[np.ndarray, np.ndarray, float], Any] | None = None,
    ) -> None:
        self.name = _checked_name(name)
        if (function is None) == (penalty is None):
            raise InputError(f"Give the criterion {name!r} either a function of the models or a penalty.")
        takes = f"m, with the arrays {', '.join(STATISTICS)}," if penalty is None else "arrays r and s and n,"
        usage = f"It must take {takes} and return a number for each model."
        given: Any = penalty if function is None else function
        self._function = UserFunction(given, f"The criterion {name!r}", usage)

    def __repr__(self) -> str:
        return f"<Criterion {self.name!r}>"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and (self.name, self._function) == (other.name, other._function)

    def __hash__(self) -> int:
        return hash(self.name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _has_travelled=True)

    def _tried(self, sizes: Sizes, values: np.ndarray) -> Self:
        tried = copy.copy(self)
        # NaN has no digest, so a number that no criterion gives stands for it.
        tried._sizes, tried._trial, tried._has_travelled = sizes, np.nan_to_num(values, nan=-1e300), False
        return tried

    def _try_again_after_travel(self) -> None:
        """A worker imports a function's module afresh, and may find other globals there."""
        if self._has_travelled and self._trial is not None:
            self._has_travelled = False
            if not np.allclose(self._for(self._sizes)._trial, self._trial, rtol=1e-9, atol=0):  # type: ignore[arg-type]
                self._has_travelled = True
                raise InputError(
                    f"The criterion {self.name!r} gives other values in another process, as when a global of "
                    "its module was changed after import. Pass such values in a closure."
                )

    def _checked(self, returned: Any, count: int) -> np.ndarray:
        values = self._function.numbers(returned, (count,))
        if (values == -np.inf).any():
            raise self._function.error("returned −inf, which no other model could beat")
        return np.where(values < np.inf, values, np.nan)


def _checked_name(name: Any) -> str:
    if not isinstance(name, str) or not name or name != name.strip() or not name.isprintable() or "," in name:
        raise InputError(f"A criterion's name must be a line of text without a comma, not {name!r}.")
    if name in _COLUMNS or is_built_in(name):
        taken = "a column of the tables" if name in _COLUMNS else "a built-in criterion or scheme"
        raise InputError(f"{name!r} is the name of {taken}. Choose another, such as 'my {name}'.")
    return name


class OfPenalty(Criterion, Penalised):
    def _penalty(self, r: np.ndarray, s: np.ndarray, n: float) -> np.ndarray:
        self._try_again_after_travel()
        r, s = np.broadcast_arrays(r, s)
        # Tables have cells for sizes that no fitted model has, which the function is spared.
        penalty, possible = np.full(r.shape, np.nan), (r > 0) & (s > 0) & (r + s < n)
        if count := int(possible.sum()):
            returned = self._function(r[possible].astype(int), s[possible].astype(int), n)
            penalty[possible] = self._checked(returned, count)
        return penalty

    def _for(self, sizes: Sizes) -> Self:
        table = sizes.table(self)
        first_row = self._penalty(np.array(1), np.arange(sizes.q + 1), sizes.n)
        if not np.allclose(table[1], first_row, equal_nan=True):
            raise self._function.error(
                "gives a model a penalty that depends on the other models or on chance"
            )
        finite = np.nan_to_num(table[1:, 1:], nan=np.finfo(float).max)
        for axis, larger in enumerate(np.eye(2, dtype=int)):
            # A penalty that is flat may still fall in its last digits.
            if len(falls := np.argwhere(np.diff(finite, axis=axis) < -1e-9) + 1):
                before, after = (
                    f"{table[r, s]:g} at r = {r}, s = {s}" for r, s in (falls[0], falls[0] + larger)
                )
                raise InputError(
                    f"The penalty of {self.name!r} must grow with the model, but with n = {sizes.n:g} it "
                    f"falls from {before} to {after}. Return np.inf for models that are too large, or give "
                    "the criterion as a function of the models, which needs no bounds."
                )
        return self._tried(sizes, table.ravel())


class Statistics:
    """What a user's function sees of some models. Each array is made when it is first read."""

    def __init__(self, measures: Measures, rows: np.ndarray) -> None:
        self._measures, self._rows = measures, rows

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in STATISTICS:
            raise AttributeError(f"m has no {name!r}")
        of = self._measures
        values = of.r + of.s if name == "k" else getattr(of, "nobs" if name == "n" else name)
        vars(self)[name] = own = np.broadcast_to(values, of.llf.shape)[self._rows]
        return own

    def __dir__(self) -> tuple[str, ...]:
        return STATISTICS

    def __repr__(self) -> str:
        return f"<{', '.join(STATISTICS)} of {len(self._rows):,} models>"


class OfStatistics(Criterion):
    _reads: frozenset[str] = frozenset(STATISTICS)  # until it has been tried
    on_llf_scale = False

    def _for(self, sizes: Sizes) -> Self:
        models, rows = _trial_models(sizes), np.arange(_TRIAL_MODELS)
        values, reads = self._call(models, rows)
        parts = np.concatenate([self._call(models, part)[0] for part in (rows[:2], rows[2:])])
        if not np.allclose(values, parts, rtol=1e-9, atol=0, equal_nan=True):
            raise self._function.error("gives a model a value that depends on the other models or on chance")
        tried = self._tried(sizes, values)
        tried._reads = reads
        return tried

    def _call(self, of: Measures, rows: np.ndarray) -> tuple[np.ndarray, frozenset[str]]:
        """The values, and the statistics that were read."""
        statistics = Statistics(of, rows)
        values = self._checked(self._function(statistics), len(rows))
        return values, frozenset(STATISTICS).intersection(vars(statistics))

    def _value(self, of: Measures) -> np.ndarray:
        self._try_again_after_travel()
        values, fitted = np.full(len(of.llf), np.nan), np.flatnonzero(~np.isnan(of.llf))
        if len(fitted):
            values[fitted], reads = self._call(of, fitted)
            if unforeseen := sorted(reads - self._reads):  # and so perhaps not worked out
                raise self._function.error(f"reads {unforeseen[0]} for some models only. Read it for all")
        return values

    def _loss(self, of: Measures) -> np.ndarray:
        return _spread_out(self._value(of))

    def _loss_range(self, of: Measures, error: np.ndarray) -> np.ndarray:
        """Nothing limits how far the shares of an approximate fit are off, so they leave the loss open."""
        if self._reads & SHARES:
            return np.where(error > 0, [[-np.inf], [np.inf]], self._loss(of))
        low, high = (self._value(of._replace(llf=of.llf + sign * error)) for sign in (1, -1))
        return _spread_out(np.array([np.fmin(low, high), np.maximum(low, high)]))


def _spread_out(values: np.ndarray) -> np.ndarray:
    """In the same order."""
    tiny = np.finfo(float).tiny
    return values + np.copysign(_USUAL_MAGNITUDE * (np.log(np.abs(values) + tiny) - np.log(tiny)), values)


def _trial_models(sizes: Sizes) -> Measures:
    """With likelihoods of every magnitude that data of this size can have."""
    rng = np.random.default_rng(0)
    u = rng.random((8, _TRIAL_MODELS))
    r, s = 1 + (u[:2] * [[sizes.p], [sizes.q]]).astype(int)
    llnull, gain = (3 * sizes.n) ** u[2:4] - 1
    llnull *= np.sign(u[4] - 0.3)
    r, s = np.where(r + s < sizes.n, [r, s], 1)
    return Measures(llnull + gain, r, s, u[5], u[6], u[7], llnull, sizes.n)


class Recorded(_criteria.Criterion):
    """The values that a user's criterion gave the models of one ranking. It can score no others.

    A result holds this, so that it needs no code and does not change with the function's globals.
    """

    larger_is_better = False
    on_llf_scale = False

    def __init__(self, name: str, values: np.ndarray, source: Criterion | None = None) -> None:
        self.name, self.values, self.source = name, values, source

    def _value(self, of: Measures) -> np.ndarray:
        return self.values

    def _loss(self, of: Measures) -> np.ndarray:
        return _spread_out(self.values)


class RecordedPenalty(Recorded, Penalised):
    """With the penalty of each size, (r, s), which the weight of unseen models needs."""

    on_llf_scale = True

    def __init__(self, name: str, values: np.ndarray, table: np.ndarray, source: Criterion | None = None):
        super().__init__(name, values, source)
        self.table = table

    def _penalty(self, r: np.ndarray, s: np.ndarray, n: float) -> np.ndarray:
        return self.table[r, s]

    def _loss(self, of: Measures) -> np.ndarray:
        return self.values


def recorded(criterion: _criteria.Criterion, measures: Measures, sizes: Sizes) -> _criteria.Criterion:
    """What a result keeps of a criterion that has ranked these models."""
    if isinstance(criterion, OfPenalty):
        return RecordedPenalty(criterion.name, criterion._value(measures), sizes.table(criterion), criterion)
    if isinstance(criterion, Criterion):
        return Recorded(criterion.name, criterion._value(measures), criterion)
    return criterion
