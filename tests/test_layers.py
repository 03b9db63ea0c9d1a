import ast
from pathlib import Path

import jaxbeta

# Each may import only from those before it.
LAYERS = [
    "_errors",
    "_limits",
    "_arguments",
    "_writing",
    "_spelling",
    "_summary",
    "_user_function",
    "_engine",
    "_criteria",
    "_user_criteria",
    "_grid_frames",
    "_measures",
    "_input",
    "_run",
    "_model",
    "_search",
    "_batch",
    "_selection",
    "_averaging",
    "_load",
    "_plots",
    "_report",
    "plots",
    "sklearn",
    "_study",
    "_timing",
    "_cli",
    "__main__",
]


def imports():
    root = Path(jaxbeta.__file__).parent
    for path in root.rglob("*.py"):
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield layer, node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from ((layer, alias.name.split(".")) for alias in node.names)


def test_imports_point_in_one_direction():
    edges = {
        (layer, name[1])
        for layer, name in imports()
        if name[0] == "jaxbeta" and name[1:] and layer != "__init__"
    }
    assert {(a, b) for a, b in edges if LAYERS.index(a) < LAYERS.index(b)} == set()


def test_the_engine_knows_no_tables_formulas_or_printing():
    used = {name[0] for layer, name in imports() if layer == "_engine"}
    assert "jax" in used
    assert not used & {"pandas", "formulaic", "click", "tqdm", "matplotlib"}
