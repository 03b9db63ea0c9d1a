"""A check of this machine: its devices, their accuracy, and the speed of the standard case on them."""

import platform
import time

import jax
import numpy as np
import pandas as pd
from scipy import special, stats

from jaxbeta import __version__
from jaxbeta._batch import fit_masks
from jaxbeta._engine.devices import cpu_cores, largest_batch
from jaxbeta._engine.kernels import engine_settings
from jaxbeta._selection.select import select
from jaxbeta._summary import Block, Facts, Note, Summary, Table
from jaxbeta._timing.standard import standard_case

TOLERANCE = 1e-6
# Enough that the fits along paths are what gets checked.
_MODELS_FITTED, _MODELS_CHECKED = 8192, 200


def check_machine(m: int) -> tuple[Summary, bool]:
    """The findings for the standard case with m candidates, and whether every device is accurate."""
    data, rows = standard_case(m=m), []
    for device in jax.local_devices():
        with jax.default_device(device):
            with engine_settings():
                precision = "float64" if float(jax.numpy.ones(()) + 2.0**-52) > 1 else "float32"
            batch = largest_batch(device, 2 * m + 2)
            rows.append((str(device), device.device_kind, precision, batch, *_errors(data)))
    columns = ["device", "kind", "precision", "batch", "error in ℓ", "ℓ left to gain"]
    devices = pd.DataFrame(rows, columns=columns)
    accurate = bool((devices.iloc[:, -2:] <= TOLERANCE).all(axis=None))

    seconds = []
    for _ in range(2):
        began = time.monotonic()
        selection = select("y ~ .", data, "joint", search="exhaustive")
        seconds.append(time.monotonic() - began)
    facts = {
        "JAX": f"{jax.__version__}, on {jax.default_backend()}, with {cpu_cores()} CPU cores",
        "Backend": " ".join(jax.local_devices()[0].client.platform_version.split()),
        "jaxbeta": f"{__version__}, Python {platform.python_version()} on {platform.machine()}",
        "Standard case": f"{selection.n_models:,} models, n = {len(data)}, {selection.n_failed} failed",
        "First run": f"{seconds[0]:.2f} s",
        "Second run": f"{seconds[1]:.2f} s, or {selection.n_models / seconds[1]:,.0f} fits a second",
        "Accuracy": f"within {TOLERANCE:g} of SciPy" if accurate else "FAILED: do not use this device",
    }
    formats = dict.fromkeys(columns[-2:], ".1e")
    blocks: list[Block] = [Facts(facts), Table(devices, "Devices", formats, index=False)]
    if jax.default_backend() == "cpu":
        blocks.append(Note("JAX sees no GPU. For an NVIDIA one, install jaxbeta's cuda extra."))
    return Summary("Machine check", blocks), accurate


def _errors(data: pd.DataFrame) -> tuple[float, float]:
    """By SciPy alone: the worst error in ℓ, and the most that a scoring step would still add to it."""
    y, X = data["y"].to_numpy(), data.assign(y=1.0).to_numpy()
    masks = np.random.default_rng(0).random((_MODELS_FITTED, 2 * X.shape[1])) < 0.5
    masks[:, [0, X.shape[1]]] = True
    batch = fit_masks(y, X, X, masks)

    def densities(eta: np.ndarray, nu: np.ndarray) -> np.ndarray:
        mu, phi = special.expit(eta), special.expit(nu) ** -2 - 1
        return stats.beta.logpdf(y, mu * phi, (1 - mu) * phi)

    errors, h = [], 1e-5
    for mask, params, llf in zip(masks[:_MODELS_CHECKED], batch.params, batch.llf, strict=False):
        eta, nu = params.reshape(2, -1) @ X.T
        slopes = [densities(eta + a, nu + b) - densities(eta - a, nu - b) for a, b in ((h, 0), (0, h))]
        scores = np.hstack([X * slope[:, None] / (2 * h) for slope in slopes])[:, mask]
        total = scores.sum(0)
        gain = total @ np.linalg.solve(scores.T @ scores, total) / 2
        errors.append((abs(densities(eta, nu).sum() - llf), gain))
    worst = np.max(errors, axis=0)
    return float(worst[0]), float(worst[1])
