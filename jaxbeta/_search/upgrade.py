"""Checkpoints of version 1, as those of version 2."""

import numpy as np

from jaxbeta._engine.optimize.nesting import model_keys
from jaxbeta._engine.settings import SAME_MAXIMUM
from jaxbeta._run.archive import Arrays, nested, within
from jaxbeta._search.space import Space


def upgrade_checkpoint(space: Space, top: int, arrays: Arrays) -> Arrays:
    upgraded: Arrays = {}
    for step in ("joint", "mean", "dispersion"):
        # A bound search that had gone on to fit every model starts afresh, since it did not trust its bounds.
        if (old := within(step, arrays)) and not within(f"{step}, confirming", arrays):
            way, state = (
                ("bound", _bound(old, space, top)) if "order" in old else ("exhaustive", _exhaustive(old))
            )
            upgraded |= nested(f"{step}/{way}", state | nested("board", _board(within("tally", old))))
    return upgraded


def _board(old: Arrays) -> Arrays:
    board = {name: old[name] for name in ("counts", "log_weights")}
    for name in ("leaders", "failures"):
        fits = within(name, old)
        count = len(fits["llf"])
        added = {
            "error": np.full(count, SAME_MAXIMUM),
            "tilts": np.zeros(count, np.int8),
            "work": np.zeros(count),
            "validated": np.full(count, np.nan),
        }
        added |= {"multimodal": fits.pop("rugged"), "runaway": np.where(fits.pop("escaped"), np.inf, -np.inf)}
        board |= nested(name, fits | added)
    return board


def _exhaustive(old: Arrays) -> Arrays:
    every = int(old["plan/effort/scout_every"])
    effort = {
        "walk": old["plan/effort/walk"],
        "spacing": every or 128,
        "multimodal": every > 0,
    }
    old = old | {"plan/floor": np.array(-np.inf)}
    kept = ("plan/floor", "plan/weight", "plan/likely", "plan/tile_size", "tiles_done")
    return {name: old[name] for name in kept} | nested(
        "plan/effort", {k: np.asarray(v) for k, v in effort.items()}
    )


def _bound(old: Arrays, space: Space, top: int) -> Arrays:
    """A node had the free terms in one fixed `order`, of which the first `depth` were decided."""
    order, has = old["order"], old["nodes/has"]
    terms = np.tile(
        space.terms(old["seeds/masks"]).all(0) & ~np.isin(np.arange(len(space.side)), order), (len(has), 1)
    )
    fixed, priority = terms.copy(), np.zeros(len(space.side))
    terms[:, order], fixed[:, order] = has, has & (np.arange(len(order)) < old["nodes/depth"][:, None])
    priority[order] = -np.arange(len(order))
    nodes = {"terms": terms, "fixed": fixed, "suspected": np.full(len(has), old["rugged"])}
    nodes["excess"] = np.zeros(len(has))
    nodes |= {name: old[f"nodes/{name}"] for name in ("params", "ceiling", "bound")}
    state = {
        "ranks": top,
        "level": -np.inf,
        "priority": priority,
        "seen": np.unique(model_keys(old["seeds/masks"])),
        "confirmed": np.empty(0, np.uint64),
        "work": 0.0,
        "restart_work": 0.0,
        "n_nodes": 0,
        "n_multimodal": old["n_rugged"],
        "n_false_bounds": old["n_false_bounds"],
        "foreseen_work": np.nan,
        "finished": False,
    }
    return {name: np.asarray(value) for name, value in state.items()} | nested("nodes", nodes)
