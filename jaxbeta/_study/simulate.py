"""A Monte Carlo study of any beta regression."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta import _limits
from jaxbeta._arguments import finite_array, one_of, whole_number
from jaxbeta._criteria import require_prior
from jaxbeta._engine.families.boundary import CLASSES, family_of
from jaxbeta._engine.families.ends import ENDS
from jaxbeta._engine.families.links import find_links
from jaxbeta._engine.prior import Prior, check_prior
from jaxbeta._errors import InputError
from jaxbeta._input.response import BOUNDARIES
from jaxbeta._measures import sizes_of
from jaxbeta._selection.request import check_guard
from jaxbeta._study.conduct import announce, work_of
from jaxbeta._study.departures import Correlated, find_departure
from jaxbeta._study.experiment import APPROACHES, Experiment, Methods
from jaxbeta._study.layout import AllSubsets
from jaxbeta._study.process import (
    RNGS,
    Matrices,
    Process,
    RandomCovariates,
    TrueModel,
    draw_function,
    generator,
)
from jaxbeta._study.replicate import Replications
from jaxbeta._study.study import Description, Study
from jaxbeta._user_function import UserFunction

_EASY_DISPERSION, _HARD_DISPERSION = (-1, -1, -1, 0, 0), (-1, -1.25, -0.5, -0.25, 0)
PAPER_MODELS = {
    1: ((1.5, -1, -1, 0, 0), _EASY_DISPERSION),
    2: ((-1.5, 1, 1, 0, 0), _HARD_DISPERSION),
    3: ((1, -0.75, -0.25, 0, 0), _EASY_DISPERSION),
    4: ((-1, 0.75, 0.25, 0, 0), _HARD_DISPERSION),
}


def simulate(
    beta: Any = None,
    gamma: Any = None,
    n: int | None = None,
    replications: int = 5000,
    seed: int = 0,
    X: Any = None,
    Z: Any = None,
    *,
    model: int | None = None,
    link: str = "logit",
    dispersion_link: str = "logit",
    true_link: str | None = None,
    draw: Any = None,
    covariates: Any = None,
    boundary: str = "error",
    zero: Any = None,
    one: Any = None,
    approaches: Any = APPROACHES,
    criteria: Any = (),
    schemes: Any = (),
    guard: bool = False,
    prior: Prior | None = None,
    rng: str = "numpy",
    time_limit: float | None = None,
    checkpoint: Any = None,
    executor: Any = None,
    progress: bool | str = "auto",
) -> Study:
    """Count how often each criterion and scheme chooses exactly the terms whose coefficients are not 0.

    beta, gamma: the true coefficients, each intercept first. Or give `model`, 1 to 4, for the paper's.
    n: the number of rows; by default that of X, or 100.
    X, Z: the covariates, each with its intercept column first. If only one is given, it serves both
        submodels. If neither is, they are drawn once from U(0, 1).
    true_link: the mean's link in the true model, if it is not the `link` that is fitted.
    draw: `draw(rng, mu, phi)` returns one replication's responses, from a NumPy Generator and the true μ and
        φ of each row. `jaxbeta.Outliers` and `jaxbeta.HeavyTails` are ready made. The default is the beta.
    covariates: `covariates(rng, n)` returns each replication's own X, or a pair X, Z. `jaxbeta.Correlated` is
        ready made.
    boundary: how zeros and ones are fitted, as in `fit`. They come from `draw`, or from `zero` and `one`.
    zero, one: for "inflated", the true log odds of that end against the interior: a number, or coefficients
        of X, whose columns are then candidates for the boundary too. For "ordered", the true cutpoint.
    approaches: which of the paper's five ways of choosing to study.
    criteria, schemes: criteria and pairs of criteria to study beside the 18 and PS1–PS7.
    prior: under it every fit is a posterior mode, and "evidence" can be among the criteria and schemes.
    rng: "jax" draws the responses on the device, which spares a GPU's host. A seed then gives other data.

    The other arguments are as in `select`. A checkpoint can be carried on to more `replications`.
    """
    given = locals()
    plan = Replications(replications, time_limit, checkpoint, executor, progress)
    experiment, description = Simulation(
        **{each.name: given[each.name] for each in fields(Simulation)}
    ).prepare()
    announce([experiment], plan.count)
    outcomes = plan.run(work_of(experiment, plan.count, {"task": "simulate"}))
    return Study(experiment, outcomes, plan.count, description)


@dataclass(frozen=True, eq=False)
class Simulation:
    """The arguments of `simulate` that say what is studied, as the user gave them."""

    beta: Any = None
    gamma: Any = None
    n: Any = None
    seed: Any = 0
    X: Any = None
    Z: Any = None
    model: Any = None
    link: str = "logit"
    dispersion_link: str = "logit"
    true_link: str | None = None
    draw: Any = None
    covariates: Any = None
    boundary: str = "error"
    zero: Any = None
    one: Any = None
    approaches: Any = APPROACHES
    criteria: Any = ()
    schemes: Any = ()
    guard: Any = False
    prior: Any = None
    rng: str = "numpy"

    def prepare(self) -> tuple[Experiment, Description]:
        links, seed = find_links(self.link, self.dispersion_link), whole_number("seed", self.seed, 0)
        boundary, draw, (model, ends) = self.boundary, draw_function(self.draw), self._true_model()
        random = self._random_covariates(model)
        X, Z = self._fixed_covariates(model, seed) if random is None else random.draw(seed, 0)
        if boundary != "error" and draw is None and not ends:
            raise InputError(
                f"boundary={boundary!r} is for zeros and ones, and this process has none. Give a draw that "
                "makes some, or for an inflated or ordered model give zero or one."
            )
        if one_of("rng", self.rng, RNGS) == "jax" and (draw or random or ends):
            raise InputError("rng='jax' does not go with draw, covariates, zero or one. Leave it out.")
        distribution = None if random else model.distribution(X, Z)
        process = Process(seed, distribution, ends, boundary, self.rng, draw, random)

        beta, gamma, *of_ends = model.coefficients
        layout = AllSubsets(links, (X, Z), boundary, len(of_ends[0]) if ends else 1, check_prior(self.prior))
        stand_in = np.linspace(0.25, 0.75, len(X))
        if boundary in CLASSES:
            reached = [ENDS.index(end) for end in ends or ENDS]
            stand_in[: len(reached)] = reached
        problem, space = layout.candidates(stand_in, None)
        if not random and (problem.mean.dependent.any() or problem.dispersion.dependent.any()):
            raise InputError(
                "X or Z has a column that is a combination of others. Remove it, or use more rows."
            )
        truth = np.concatenate([beta[1:], gamma[1:], np.any(of_ends, 0)[1:] if ends else []]) != 0
        methods = Methods.check(self.approaches, self.criteria, self.schemes, sizes_of(problem))
        require_prior(methods.criteria, self.prior)
        methods = methods.at_boundaries() if boundary in CLASSES else methods
        guard, own = check_guard(self.guard, methods.criteria), random or boundary in CLASSES
        experiment = Experiment(
            problem, space, truth, process, methods, guard, layout=layout if own else None
        )

        # A column that both submodels share has one name.
        shared = [j < len(beta) and np.array_equal(X[:, j], Z[:, j]) for j in range(len(gamma))]
        names = [f"x{j}" for j in range(1, len(beta))]
        names += [f"{'x' if shared[j] else 'z'}{j}" for j in range(1, len(gamma))]
        symbols = zip(("β", "γ", *(end.capitalize() for end in ends)), model.coefficients, strict=True)
        facts = {name: ", ".join(f"{value:g}" for value in each) for name, each in symbols}
        facts |= {"True link": self.true_link} if self.true_link else {}
        terms, table = names + names[: layout.boundary_width - 1], partial(_table, names, (X, Z))
        return experiment, Description(terms, table, "y", facts)

    def _true_model(self) -> tuple[TrueModel, tuple[str, ...]]:
        """With the ends to which it gives a chance."""
        beta, gamma = self.beta, self.gamma
        if self.model is not None and beta is None and gamma is None:
            beta, gamma = PAPER_MODELS[whole_number("model", self.model, 1, len(PAPER_MODELS))]
        elif self.model is not None or beta is None or gamma is None:
            raise InputError("Give either both beta and gamma, or model (1 to 4) for one of the paper's.")
        beta, gamma = finite_array("beta", beta, [1]), finite_array("gamma", gamma, [1])
        ends = self._ends(len(beta))
        links = find_links(self.link if self.true_link is None else self.true_link, self.dispersion_link)
        family = family_of(links, CLASSES[self.boundary](tuple(ends)) if ends else None)
        return TrueModel(family, (beta, gamma, *ends.values())), tuple(ends)

    def _ends(self, p: int) -> dict[str, np.ndarray]:
        """The coefficients of each, all of one length."""
        boundary, given = (
            one_of("boundary", self.boundary, BOUNDARIES),
            zip(ENDS, (self.zero, self.one), strict=True),
        )
        ends = {end: finite_array(end, own, [0, 1]).ravel() for end, own in given if own is not None}
        if ends and boundary not in CLASSES:
            raise InputError('zero and one need a model for them. Pass boundary="inflated" or "ordered".')
        for end, own in ends.items():
            if len(own) != 1 and (boundary == "ordered" or len(own) != p):
                other = f", or one for each of the {p} entries of beta" * (boundary == "inflated")
                raise InputError(f"For an {boundary} model, {end} must be one number{other}.")
        if boundary == "ordered" and len(ends) == 2 and ends["zero"][0] >= ends["one"][0]:
            raise InputError("The cutpoint zero must lie below the cutpoint one, as -2 does below 2.")
        width = max(map(len, ends.values()), default=1)
        return {end: np.pad(own, (0, width - len(own))) for end, own in ends.items()}

    def _rows(self, model: TrueModel) -> int:
        most = min(_limits.MAX_ROWS, _limits.MAX_CELLS // sum(map(len, model.coefficients)))
        return whole_number("n", 100 if self.n is None else self.n, 3, most)

    def _fixed_covariates(self, model: TrueModel, seed: int) -> Matrices:
        X, Z, (p, q, *_) = self.X, self.Z, map(len, model.coefficients)
        if X is None and Z is None:
            n = self._rows(model)
            drawn = np.column_stack([np.ones(n), generator(seed, 0).uniform(size=(n, max(p, q) - 1))])
            return drawn[:, :p], drawn[:, :q]
        X, Z = finite_array("X", Z if X is None else X, [2]), finite_array("Z", X if Z is None else Z, [2])
        return model.checked(X, Z, len(X) if self.n is None else self.n)

    def _random_covariates(self, model: TrueModel) -> RandomCovariates | None:
        if (function := find_departure("covariates", self.covariates)) is None:
            return None
        if self.X is not None or self.Z is not None:
            raise InputError("Give either X and Z, which stay fixed, or covariates, which draws new ones.")
        if isinstance(function, Correlated) and function.columns is None:
            function = _SharedColumns(function, *map(len, model.coefficients[:2]))
        usage = "It must take a NumPy Generator and n, and return a matrix X or a pair X, Z."
        return RandomCovariates(UserFunction(function, "covariates", usage), self._rows(model), model)


@dataclass(frozen=True)
class _SharedColumns:
    """X and Z as the first `p` and `q` columns of one matrix."""

    source: Correlated
    p: int
    q: int

    def __str__(self) -> str:
        return str(self.source)

    def __call__(self, rng: np.random.Generator, n: int) -> Matrices:
        drawn = replace(self.source, columns=max(self.p, self.q) - 1)(rng, n)
        return drawn[:, : self.p], drawn[:, : self.q]


def _table(names: list[str], fixed: Matrices, drawn: Matrices | None) -> pd.DataFrame:
    X, Z = drawn or fixed
    columns: dict[str, np.ndarray] = {}
    for name, column in zip(names, [*X.T[1:], *Z.T[1:]], strict=True):
        # Two columns that were equal in the first replication may have been so by chance.
        columns[name if np.array_equal(columns.get(name, column), column) else f"z{name[1:]}"] = column
    return pd.DataFrame(columns, index=range(len(X)))
