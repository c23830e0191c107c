"""No module imports itself through others, even for types or inside a function."""

import ast
import graphlib
from importlib.util import resolve_name
from pathlib import Path

import gpbs_jax

PACKAGE = Path(gpbs_jax.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
}


def imported(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            yield from [source, *(f"{source}.{x.name}" for x in node.names)]


def test_imports_form_no_cycle():
    graph = {module: MODULES.keys() & imported(module) for module in MODULES}
    assert "gpbs_jax._ode.march.state" in graph["gpbs_jax._ode.march.loop"]
    graphlib.TopologicalSorter(graph).prepare()


def test_the_march_knows_nothing_of_events_or_derivatives():
    for module in filter(lambda name: "._ode.march." in name, MODULES):
        assert not [x for x in imported(module) if "._ode." in x and "._ode.march" not in x], module
