import numpy as np
import pytest

from tests.datasets import simulated


@pytest.fixture
def data():
    """48 rows: y, the numbers x1 and x2, the crossed factors f and g, and the counts w."""
    return simulated(48, 2).assign(f=list("abc") * 16, g=list("uuuvvv") * 8, w=np.arange(48) % 4 + 1)


@pytest.fixture
def in_process(monkeypatch):
    """Spares the start of a child process, which other tests cover."""
    monkeypatch.setattr("jaxbeta._input.files.isolated", lambda _, __, parse, *rest: parse(*rest))
