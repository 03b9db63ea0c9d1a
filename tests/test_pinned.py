import json

import pytest

from tests import pinned

STORED = json.loads(pinned.ANSWERS.read_text())


@pytest.mark.parametrize(
    "name", [*pinned.QUICK, *(pytest.param(name, marks=pytest.mark.thorough) for name in pinned.SLOW)]
)
def test_a_search_gives_its_stored_answer(name):
    stored = STORED[name]
    assert pinned.answer(name) == stored | {"llf": pytest.approx(stored["llf"], abs=1e-6)}
