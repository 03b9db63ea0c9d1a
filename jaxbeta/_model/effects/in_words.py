"""A fit's marginal effects, as the command and the report show them."""

import pandas as pd

from jaxbeta._input.design import Design
from jaxbeta._model.scales import SUBMODELS, roles_behind
from jaxbeta._summary import PVALUE, Table

NAMES = {
    "mean": "mean",
    "dispersion": "dispersion",
    "zero": "chance of 0",
    "one": "chance of 1",
    "interior_mean": "mean between 0 and 1",
}


def terms_by_quantity(design: Design) -> dict[str, tuple[str, ...]]:
    """What a model describes, each with the terms that move it."""
    terms = {}
    for quantity in (*SUBMODELS, *(design.classes.ends if design.classes else ())):
        sides = [design.submodels[role] for role in roles_behind(design, quantity)]
        terms[quantity] = tuple(dict.fromkeys(term for side in sides for term in side.terms))
    return terms


def effects_table(effects: pd.DataFrame, quantity: str) -> Table:
    """`effects` is a result of `marginal_effects`."""
    names = {"std_err": "std err", "pvalue": "p-value"}
    shown = (
        effects.drop(columns="z", errors="ignore").rename(columns=names).reset_index(allow_duplicates=True)
    )
    formats = dict.fromkeys(["effect", "std err", "lower", "upper"], "#.3g") | {"p-value": PVALUE}
    return Table(shown, f"Average effects on the {NAMES[quantity]}", formats, index=False)
