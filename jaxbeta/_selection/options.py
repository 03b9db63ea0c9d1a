"""The options that `select`, `average`, `advise`, `stability` and the estimators share."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any

from jaxbeta._engine.families.links import Links, find_links
from jaxbeta._engine.prior import Prior, check_prior
from jaxbeta._engine.problem import Problem
from jaxbeta._input.build import build_design
from jaxbeta._input.design import Design
from jaxbeta._model.point import problem_of
from jaxbeta._run.identity import digest
from jaxbeta._search.space import Space
from jaxbeta._selection.candidates import build_space
from jaxbeta._selection.rules import Rules


@dataclass(frozen=True, eq=False)
class Candidates:
    """The models to choose from, and the data to judge them by."""

    design: Design
    links: Links
    space: Space

    @cached_property
    def problem(self) -> Problem:
        return problem_of(self.design, self.links)

    def identity(self) -> dict[str, Any]:
        """The plain settings of a checkpoint."""
        design = self.design
        arrays = [array for side in design.submodels.values() for array in (side.matrix, side.offset)]
        return {
            "formula": design.formula,
            "data": digest([design.y, 1 - design.y, design.weights, *arrays]),
            "link": self.links.mean.name,
            "dispersion_link": self.links.dispersion.name,
            **self.space.identity(),
            **({} if design.family == "beta" else {"boundary": design.family}),
            **({} if design.prior is None else {"prior": asdict(design.prior)}),
        }


@dataclass(frozen=True)
class Options:
    """As the user gave them. `select` says what each means."""

    keep: Any = ()
    keep_dispersion: Any = ()
    keep_boundary: Any = ()
    max_terms: Any = None
    hierarchy: bool = True
    link: str = "logit"
    dispersion_link: str = "logit"
    weights: Any = None
    weights_kind: str | None = None
    boundary: str = "error"
    guard: bool = False
    exclude: Any = None
    requires: Any = None
    max_correlation: float | None = None
    prior: Prior | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """Pick them out of a public function's arguments."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls) if field.name in arguments})

    def design(self, formula: str, data: Any, search: bool = True) -> Design:
        weighting = {"weights": self.weights, "weights_kind": self.weights_kind}
        return build_design(
            formula, data, **weighting, boundary=self.boundary, search=search, prior=check_prior(self.prior)
        )

    def candidates(self, formula: str, data: Any) -> Candidates:
        links, design = find_links(self.link, self.dispersion_link), self.design(formula, data)
        submodels = list(design.submodels.values())
        rules = Rules.check(self.exclude, self.requires, self.max_correlation, submodels)
        space = build_space(
            design, self.keep, self.keep_dispersion, self.max_terms, self.hierarchy, rules, self.keep_boundary
        )
        return Candidates(design, links, space)
