"""A fitted model as JSON and plain arrays, and back."""

from dataclasses import asdict
from typing import Any

from jaxbeta._criteria import Measures
from jaxbeta._engine.families.links import find_links
from jaxbeta._engine.status import Status
from jaxbeta._input.design import Design
from jaxbeta._input.record import design_to_record
from jaxbeta._model.estimate import Estimate
from jaxbeta._model.inference.bias import BIASES, Adjustment
from jaxbeta._run.archive import Arrays, nested, within
from jaxbeta._run.schemas import SCHEMAS

Meta = dict[str, Any]


def write_measures(measures: Measures) -> Arrays:
    values = {stored: getattr(measures, name) for name, stored in SCHEMAS["Measures"].items()}
    return {stored: value for stored, value in values.items() if value is not None}


def read_measures(arrays: Arrays) -> Measures:
    fields: Meta = {name: arrays[stored] for name, stored in SCHEMAS["Measures"].items() if stored in arrays}
    return Measures(**fields)._replace(nobs=float(fields["nobs"]))


def write_estimate(estimate: Estimate, design: Design) -> tuple[Meta, Arrays]:
    """`design` is the estimate's own, or the larger one that it was chosen from."""
    design_meta, design_arrays = design_to_record(design)
    meta = {
        "design": design_meta,
        "link": estimate.links.mean.name,
        "dispersion_link": estimate.links.dispersion.name,
        "status": int(estimate.status),
        "escaped": estimate.diverged_above,
    }
    meta |= {"guarded": True} if estimate.guarded else {}
    meta |= {"prior": asdict(design.prior)} if design.prior else {}
    own = {"coefficients": estimate.coefficients, "height": estimate.llf, **write_measures(estimate.measures)}
    if adjusted := estimate.adjustment:
        meta["bias"] = adjusted.bias
        own |= {"adjusted_coefficients": adjusted.coefficients, "adjusted_llf": adjusted.llf}
    return meta, nested("design", design_arrays) | nested("fit", own)


def read_estimate(meta: Meta, arrays: Arrays, design: Design) -> Estimate:
    own = within("fit", arrays)
    adjustment = None
    if "bias" in meta:
        if meta["bias"] not in BIASES:
            raise ValueError(f"bias is {meta['bias']!r}")
        adjustment = Adjustment(meta["bias"], own["adjusted_coefficients"], float(own["adjusted_llf"]))
    shapes = {array.shape for name, array in own.items() if name.endswith("coefficients")}
    if shapes != {(len(design.labels),)}:
        raise ValueError("the coefficients do not match the columns")
    return Estimate(
        design=design,
        links=find_links(meta["link"], meta["dispersion_link"]),
        coefficients=own["coefficients"],
        llf=float(own["height"]),
        status=Status(meta["status"]),
        diverged_above=bool(meta["escaped"]),
        measures=read_measures(own),
        adjustment=adjustment,
        guarded=bool(meta.get("guarded")),
    )
