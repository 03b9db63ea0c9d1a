"""The selection criteria: small pure functions of a few numbers per model.

Each has a *loss*, which ranks models, smaller first, on the scale of −2ℓ, and a *value*, which is the
published form. An R² near 1 has too few digits left to rank by. Both are NaN for an inadmissible model.
"""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from jaxbeta._arguments import whole_number
from jaxbeta._errors import InputError, unknown_name


class Measures(NamedTuple):
    """What the criteria need of each model. All but `nobs` broadcast together, and a failed fit is NaN."""

    llf: np.ndarray
    r: np.ndarray  # columns of the mean, the intercept included
    s: np.ndarray  # columns of the dispersion
    u_link: np.ndarray  # U_FC: the share of g(y)'s variation that η leaves unexplained
    u_mean: np.ndarray  # U_μ
    u_dispersion: np.ndarray  # U_σ
    llnull: np.ndarray
    nobs: float
    credited: np.ndarray | None = None  # under the guard, what stands for ℓ in the criteria
    held_out: np.ndarray | None = None  # the cross-validated log density
    log_evidence: np.ndarray | None = None  # under a prior
    log_model_prior: np.ndarray | None = None  # where a search weighs by the evidence

    def take(self, places: Any) -> "Measures":
        return self._replace(**{name: each[places] for name, each in self._asdict().items() if np.ndim(each)})


SHARES = frozenset(("u_link", "u_mean", "u_dispersion"))


class Sizes(NamedTuple):
    """Of a job: its observations, and the most columns in the mean and in the other submodels."""

    n: float
    p: int
    q: int
    candidates: int  # columns, in all submodels

    def table(self, criterion: "Penalised") -> np.ndarray:
        """The penalty of each (r, s)."""
        r, s = np.indices((self.p + 1, self.q + 1))
        return criterion._penalty(r, s, self.n)


def _namespace(array: Any) -> Any:
    """NumPy or JAX, since a criterion runs on the device too."""
    return getattr(array, "__array_namespace__", lambda: np)()


def _over(numerator: float, denominator: Any) -> np.ndarray:
    return numerator / _namespace(denominator).where(denominator > 0, denominator, np.nan)


class Criterion(ABC):
    """A way to rank models."""

    name: str
    larger_is_better = True
    on_llf_scale = True  # differences of its loss are like those of −2ℓ
    _reads: frozenset[str] = frozenset()  # the fields of `Measures` that a job may leave out unless read
    _trial: np.ndarray | None = None  # values that identify it, where its name does not

    def _for(self, sizes: Sizes) -> Self:
        """Ready for a job of these sizes, or refused."""
        return self

    @abstractmethod
    def _loss(self, of: Measures) -> np.ndarray: ...

    def _loss_range(self, of: Measures, error: np.ndarray) -> np.ndarray:
        """(2, models): the least and the most that the loss can be, when ℓ may be off by `error`."""
        return self._loss(of) + np.multiply.outer([-2.0, 2.0], error)

    def _value(self, of: Measures) -> np.ndarray:
        return -np.expm1(self._loss(of) / of.nobs)

    def _named(self, name: str) -> "Criterion":
        object.__setattr__(self, "name", name)
        return self


def gives_weights(criterion: Criterion) -> bool:
    """Whether exp(−loss/2) is a model's weight."""
    return isinstance(criterion, Evidence) or (
        isinstance(criterion, Penalised) and not criterion.larger_is_better
    )


def distinct(criteria: Iterable[Criterion]) -> tuple[Criterion, ...]:
    """One of each name, since results know criteria by their names."""
    by_name: dict[str, Criterion] = {}
    for each in criteria:
        if by_name.setdefault(each.name, each) != each and not isinstance(each, CV):
            raise InputError(f"Two different criteria are named {each.name!r}. Give each a name of its own.")
    return tuple(by_name.values())


def losses_of(criteria: Sequence[Criterion], measures: Measures) -> np.ndarray:
    """(criteria, models): infinite for a model that has failed or is inadmissible."""
    losses = [criterion._loss(measures) for criterion in criteria]
    return np.fmin(losses, np.inf).reshape(len(criteria), len(measures.llf))


class Penalised(Criterion):
    """A criterion of ℓ, r and s alone. Its penalty never falls as r or s grows, so it can be bounded."""

    @abstractmethod
    def _penalty(self, r: np.ndarray, s: np.ndarray, n: float) -> np.ndarray: ...

    def _loss(self, of: Measures) -> np.ndarray:
        # A table of the few sizes is quicker than a penalty for each model.
        side = int(max(of.r.max(initial=0), of.s.max(initial=0))) + 1
        table = self._penalty(*np.divmod(np.arange(side * side), side), of.nobs)
        return table.take(of.r * side + of.s) - 2 * (of.llf if of.credited is None else of.credited)

    def _value(self, of: Measures) -> np.ndarray:
        loss = self._loss(of)
        with np.errstate(over="ignore"):
            return -np.expm1((loss + 2 * of.llnull) / of.nobs) if self.larger_is_better else loss


_COST_OF_A_COLUMN: dict[str, Callable[[float], float]] = {
    "AIC": lambda n: 2.0,
    "SIC": math.log,
    "HQ": lambda n: 2 * math.log(math.log(n)),
}


@dataclass(frozen=True)
class _Information(Penalised):
    name: str
    larger_is_better = False

    def _penalty(self, r: np.ndarray, s: np.ndarray, n: float) -> np.ndarray:
        k, plain = r + s, self.name.removesuffix("c")
        penalty = k * _COST_OF_A_COLUMN[plain](n)
        return penalty if plain == self.name else penalty * _over(n, n - k - 1)


_MULTIPLIERS = ("1", "log", "sqrt")


def _checked(family: Criterion, **checks: Callable[[str, Any], Any]) -> None:
    """Bring a family's arguments to their standard form, and name it after them."""
    values = [check(argument, getattr(family, argument)) for argument, check in checks.items()]
    for argument, value in zip(checks, values, strict=True):
        object.__setattr__(family, argument, value)
    family._named(f"{type(family).__name__}({', '.join(str(value).removesuffix('.0') for value in values)})")


def _share(argument: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{argument} must be a number from 0 to 1, not {value!r}.")
    return float(value)


def _positive(argument: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{argument} must be a positive number, not {value!r}.")
    return float(value)


def _multiplier(argument: str, value: Any) -> str | float:
    if isinstance(value, Real):
        return _positive(argument, value)
    name = re.sub(r"[\s()_]|n\)?$", "", str(value).replace("√", "sqrt"))
    if name not in _MULTIPLIERS:
        raise InputError(f"{argument} must be 1, 'log' (log n) or 'sqrt' (√n), not {value!r}.")
    return 1.0 if name == "1" else name


def _adjusted(unexplained: np.ndarray, multiplier: str | float, columns: np.ndarray, n: float) -> np.ndarray:
    cost = getattr(_namespace(n), multiplier)(n) if isinstance(multiplier, str) else multiplier
    return unexplained * _over(n - 1, n - cost * columns)


def _as_loss(shortfall: np.ndarray, n: float) -> np.ndarray:
    """From 1 − R² to the scale of −2ℓ."""
    xp = shortfall.__array_namespace__()
    return n * xp.log(xp.maximum(shortfall, 1e-300))


@dataclass(frozen=True)
class GAIC(Penalised):
    """−2ℓ + `cost`·k, the generalised AIC. A cost of 2 is AIC, and one of log n is SIC."""

    cost: float
    name: str = field(init=False, repr=False, compare=False)
    larger_is_better = False

    def __post_init__(self) -> None:
        _checked(self, cost=_positive)

    def _penalty(self, r: np.ndarray, s: np.ndarray, n: float) -> np.ndarray:
        return self.cost * (r + s)


@dataclass(frozen=True)
class EBIC(Penalised):
    """−2ℓ + k(log n + 2γ log P), the extended BIC, for P candidate columns. A `gamma` of 0 is SIC.

    Pᵏ stands for the number of models of size k, since the binomial coefficient falls again past k = P/2.
    """

    gamma: float = 1.0
    name: str = field(init=False, repr=False, compare=False)
    _candidates: int = field(default=0, repr=False, compare=False, kw_only=True)
    larger_is_better = False

    def __post_init__(self) -> None:
        _checked(self, gamma=_share)

    def _for(self, sizes: Sizes) -> Self:
        return replace(self, _candidates=max(sizes.candidates, 1))

    def _penalty(self, r: np.ndarray, s: np.ndarray, n: float) -> np.ndarray:
        return (r + s) * (math.log(n) + 2 * self.gamma * math.log(self._candidates))


@dataclass(frozen=True)
class _R2_FC(Criterion):
    name: str = "R2_FC"
    _reads = SHARES

    def _loss(self, of: Measures) -> np.ndarray:
        return _as_loss(_adjusted(of.u_link, 1, of.r + of.s, of.nobs), of.nobs)


@dataclass(frozen=True)
class R2_HS(Criterion):
    """1 − U_μ (n − 1)/(n − λk), where `lam` is 1, "log" (log n) or "sqrt" (√n)."""

    lam: str | float = "log"
    name: str = field(init=False, repr=False, compare=False)
    _reads = SHARES

    def __post_init__(self) -> None:
        _checked(self, lam=_multiplier)

    def _loss(self, of: Measures) -> np.ndarray:
        return _as_loss(_adjusted(of.u_mean, self.lam, of.r + of.s, of.nobs), of.nobs)


@dataclass(frozen=True)
class R2_LRw(Penalised):
    """1 − U_LR [(n − 1)/(n − (1 + α)r − (1 − α)s)]^δ. A larger `alpha` makes mean terms dearer."""

    alpha: float
    delta: float
    name: str = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        _checked(self, alpha=_share, delta=_positive)

    def _penalty(self, r: np.ndarray, s: np.ndarray, n: float) -> np.ndarray:
        # Rounded, so that a denominator of exactly 0 is not taken for 1e-15.
        left = np.round(n - (1 + self.alpha) * r - (1 - self.alpha) * s, 9)
        return n * self.delta * np.log(_over(n - 1, left))


@dataclass(frozen=True)
class R2_D(Criterion):
    """α[1 − U_μ (n − 1)/(n − λr)] + (1 − α)[1 − U_σ (n − 1)/(n − δs)], with λ and δ as in `R2_HS`."""

    alpha: float
    lam: str | float = "log"
    delta: str | float = "log"
    name: str = field(init=False, repr=False, compare=False)
    _reads = SHARES

    def __post_init__(self) -> None:
        _checked(self, alpha=_share, lam=_multiplier, delta=_multiplier)

    def _loss(self, of: Measures) -> np.ndarray:
        mean = _adjusted(of.u_mean, self.lam, of.r, of.nobs)
        dispersion = _adjusted(of.u_dispersion, self.delta, of.s, of.nobs)
        return _as_loss(self.alpha * mean + (1 - self.alpha) * dispersion, of.nobs)


@dataclass(frozen=True, eq=False)
class CV(Criterion):
    """The log density of held-out rows, summed over `folds` exact refits. It has no penalty.

    folds: how many. None leaves out one row at a time, or one group.
    seed: of the shuffle that deals the rows to the folds. None deals them in order.
    groups: a column's name, or a value for each row. Rows with the same value share a fold.
    """

    folds: int | None = 10
    seed: int | None = 0
    groups: Any = None
    name: str = field(init=False, repr=False)

    def __post_init__(self) -> None:
        for argument, least in (("folds", 2), ("seed", 0)):
            if (value := getattr(self, argument)) is not None:
                value = int(value) if isinstance(value, float) and value.is_integer() else value
                object.__setattr__(self, argument, whole_number(argument, value, least))
        self._named("LOO" if self.folds is None and self.groups is None else "CV")

    def _loss(self, of: Measures) -> np.ndarray:
        return -2 * self._value(of)

    def _value(self, of: Measures) -> np.ndarray:
        held_out = of.llf * np.nan if of.held_out is None else of.held_out
        return np.where(held_out > -np.inf, held_out, np.nan)


@dataclass(frozen=True)
class Evidence(Criterion):
    """The log evidence plus the log prior of the model, which is its log posterior but for a constant."""

    name: str = "evidence"

    def _loss(self, of: Measures) -> np.ndarray:
        return -2 * self._value(of)

    def _value(self, of: Measures) -> np.ndarray:
        if of.log_evidence is None or of.log_model_prior is None:
            return of.llf * np.nan
        return of.log_evidence + of.log_model_prior


EVIDENCE = Evidence()


def require_prior(criteria: Iterable[Criterion], prior: Any) -> None:
    if prior is None and EVIDENCE in criteria:
        raise InputError(
            'The criterion "evidence" needs a prior. Give one, such as prior=Prior(mean=1, dispersion=0.25) '
            "(--prior 1,0.25)."
        )


CRITERIA: dict[str, Criterion] = {
    criterion.name: criterion
    for criterion in (
        *map(_Information, ("AIC", "AICc", "SIC", "SICc", "HQ", "HQc")),
        _R2_FC(),
        R2_LRw(0, 1)._named("R2_LR"),
        R2_HS("log")._named("R2_HS"),
        R2_D(0.4, "log", "log")._named("R2_D1"),
        R2_D(0.6, "log", "log")._named("R2_D2"),
        R2_D(0.6, "log", 1)._named("R2_D3"),
        R2_D(0.5, "log", 1)._named("R2_D4"),
        R2_LRw(0, 3)._named("R2_LRw1"),
        R2_LRw(0, 2)._named("R2_LRw2"),
        R2_LRw(0, 1.5)._named("R2_LRw3"),
        R2_LRw(0.4, 1)._named("R2_LRw4"),
        R2_LRw(0.4, 2)._named("R2_LRw5"),
    )
}
WEIGHING = tuple(filter(gives_weights, CRITERIA.values()))
SCHEMES = {
    "PS1": ("SICc", "R2_LRw4"),
    "PS2": ("SICc", "R2_D3"),
    "PS3": ("SICc", "SICc"),
    "PS4": ("HQc", "HQc"),
    "PS5": ("AIC", "R2_LRw4"),
    "PS6": ("R2_LRw4", "R2_D3"),
    "PS7": ("R2_LRw5", "R2_LRw5"),
}
_ALIASES = {"BIC": "SIC", "BICc": "SICc"}
_FAMILIES: dict[str, Callable[..., Criterion]] = {
    family.__name__: family for family in (R2_HS, R2_LRw, R2_D, CV, GAIC, EBIC)
}


class Scheme(NamedTuple):
    """The criteria of the two steps."""

    name: str
    mean: Criterion
    dispersion: Criterion


def standard_spelling(wanted: Any) -> Any:
    """Text with each known name in its usual case: "aicc" is "AICc". Anything else is left as it is."""
    if not isinstance(wanted, str):
        return wanted
    names = (*CRITERIA, *SCHEMES, *_ALIASES, *_FAMILIES, *_MULTIPLIERS, "LOO", EVIDENCE.name)
    known = {name.casefold(): name for name in names}
    return re.sub(r"\w+", lambda word: known.get(word[0].casefold(), word[0]), wanted.strip())


def is_built_in(name: str) -> bool:
    """Whether a criterion or a scheme has this name, in any case, with or without arguments."""
    return standard_spelling(name).partition("(")[0] in (
        *CRITERIA,
        *SCHEMES,
        *_ALIASES,
        *_FAMILIES,
        "LOO",
        EVIDENCE.name,
    )


def find_criterion(wanted: Any) -> Criterion:
    """A criterion from its object, its name, or a family's name with arguments: "R2_LRw(0.4, 2)"."""
    if isinstance(wanted, Criterion):
        return wanted
    if callable(wanted):
        raise InputError(
            "A function needs a name to be a criterion. Pass jaxbeta.Criterion('name', function)."
        )
    wanted = standard_spelling(wanted)
    if not isinstance(wanted, str) or wanted in SCHEMES or len(_split_pair(wanted)) == 2:
        raise InputError(
            f"One criterion is needed here, such as 'AIC' or 'R2_LRw5', not {wanted!r}. The schemes PS1–PS7 "
            "and pairs of criteria are for the two-step method."
        )
    if (name := _ALIASES.get(wanted, wanted)) in CRITERIA:
        return CRITERIA[name]
    if wanted in ("CV", "LOO"):
        return CV() if wanted == "CV" else CV(None)
    if wanted == EVIDENCE.name:
        return EVIDENCE
    if wanted == "EBIC":
        return EBIC()
    call = re.fullmatch(r"(\w+)\((.*)\)", wanted)
    if not call or call[1] not in _FAMILIES:
        raise unknown_name(
            "criterion",
            wanted,
            [*CRITERIA, *_ALIASES, *SCHEMES, "CV", "LOO", "EBIC", "GAIC(3)", EVIDENCE.name],
        )
    try:
        return _FAMILIES[call[1]](*map(_number_or_text, call[2].split(",")))
    except TypeError:
        raise InputError(
            f"{wanted!r} has the wrong number of arguments. Write, for example, GAIC(3), R2_HS(sqrt), "
            "R2_LRw(0.4, 2) or R2_D(0.6, log, 1)."
        ) from None


def find_scheme(wanted: Any) -> Scheme:
    """A scheme from "PS1"…"PS7", a pair of criteria ("AIC,HQ" as text), or one criterion for both steps."""
    if isinstance(wanted := standard_spelling(wanted), str) and wanted in SCHEMES:
        return Scheme(wanted, *map(find_criterion, SCHEMES[wanted]))
    parts = _split_pair(wanted) if isinstance(wanted, str) else wanted
    steps = [find_criterion(part) for part in (parts if isinstance(parts, tuple | list) else [parts])]
    if len(steps) not in (1, 2):
        raise InputError(f"The two-step method takes one criterion or a pair, not {len(steps)}.")
    distinct(steps)
    return Scheme(",".join(step.name for step in steps), steps[0], steps[-1])


def advised(method: str, nobs: float) -> str:
    """What Bayer and Cribari-Neto recommend for this many observations."""
    small, large = ("R2_LRw5", "HQ") if method == "joint" else ("PS1", "PS4")
    return small if nobs <= 50 else large


def _split_pair(text: str) -> list[str]:
    return re.split(r",(?![^(]*\))", text)


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.strip()
