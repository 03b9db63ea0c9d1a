"""The names under which the fields of each record are stored, in results and checkpoints.

The stored names belong to the file formats, and never change. To rename a field, change only the key here.
"""


def _schema(unchanged: str, **renamed: str) -> dict[str, str]:
    return {name: name for name in unchanged.split()} | renamed


_OUTCOMES = "terms made n_fitted n_failed"
SCHEMAS = {
    "Fits": _schema(
        "masks responses params value llf occam status error multimodal validated",
        residual_sums="misfit",
        diverged_at="runaway",
        n_starts="tilts",
        cost="work",
    ),
    "Reduction": _schema("failures counts log_weights", top_k="leaders"),
    "Effort": _schema("spacing multimodal", paths="walk"),
    "Plan": _schema("weight likely tile_size effort", threshold="floor"),
    "ExhaustiveState": _schema("plan tiles_done", reduction="board"),
    "LocalState": _schema(
        "seen expanded checked perturbations failed_perturbations record multimodal filling finished",
        reduction="board",
        current="heads",
        cost="work",
    ),
    "Nodes": _schema("terms fixed params bound suspected excess ruled_out", upper="ceiling"),
    "BoundState": _schema(
        "nodes ranks level priority seen confirmed n_nodes n_multimodal n_false_bounds finished",
        reduction="board",
        cost="work",
        restart_cost="restart_work",
        predicted_cost="foreseen_work",
    ),
    "Outcomes": _schema(_OUTCOMES),
    "Samples": _schema(f"{_OUTCOMES} coefficients lacking entangled"),
    "Scored": _schema(
        _OUTCOMES, **{name: f"scores/{name}" for name in ("k", "risk", "n_clipped", "fingerprint")}
    ),
    "Scoring": _schema("chunk", outcomes="picks"),
    "Replicating": _schema("chunk", outcomes="picks"),
    "Resampling": _schema("chunk", outcomes="picks"),
    "Coverage": _schema("claim ending n_proved n_false_bounds"),
    "Ranking": _schema("step search top n_fitted masks coefficients counts failed_masks failed_status"),
    "Space": _schema("term_of_column side needs kept free most excludes rules"),
    "Measures": _schema(
        "llf r s u_link u_mean u_dispersion llnull nobs credited held_out log_evidence log_model_prior"
    ),
    "Summarised": _schema(
        "mean draws inclusion errors masks probabilities scales n_models counted n_fitted n_failed "
        "n_chains finished"
    ),
}
