import jax
import numpy as np
import pytest

from jaxbeta._engine.kernels import engine_settings
from jaxbeta._engine.optimize import sweep


@pytest.mark.parametrize("batch", [8, 64, 128], ids=["small", "a CPU's", "a GPU's"])
def test_a_batch_of_any_size_gives_the_inverse_and_the_determinant_on_each_mask(batch):
    rng = np.random.default_rng(0)
    roots, masks = rng.normal(size=(batch, 20, 9)), rng.random((batch, 9)) < 0.6
    information = roots.mT @ roots

    def solved(entries, mask):
        return sweep.unscaled(sweep.factor(entries, mask)), sweep.log_determinant(entries, mask)

    with engine_settings():
        swept, logs = map(np.asarray, jax.jit(jax.vmap(solved))(information.reshape(batch, -1), masks))
    for whole, mask, matrix, log in zip(information, masks, swept, logs, strict=True):
        own = np.ix_(mask, mask)
        np.testing.assert_allclose(-matrix[own], np.linalg.inv(whole[own]), atol=1e-12)
        assert log == pytest.approx(np.linalg.slogdet(whole[own])[1], abs=1e-11)
