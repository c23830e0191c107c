"""The structure of the package: which modules may know of which."""

import ast
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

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
    """Not even for types, or inside a function."""
    graph = {module: MODULES.keys() & imported(module) for module in MODULES}
    assert "gpbs_jax._ode.state" in graph["gpbs_jax._ode.loop"]
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize("name", ["loop", "replay", "outputs", "checkpoints", "stepper", "state"])
def test_the_loop_knows_no_particular_scheme_and_no_derivative(name):
    interface = {"base", "interpolant", "system", "tolerance"}
    for module in MODULES.keys() & imported(f"gpbs_jax._ode.{name}"):
        assert "._ode.derivatives." not in module
        assert "._schemes." not in module or module.rpartition(".")[2] in interface, module


def test_only_the_back_end_knows_of_lanes_platforms_and_xla():
    """No name, comment or docstring elsewhere may mention them."""
    words = (
        r"(?<![A-Za-z_.])lanes?\b(?!\.py)|on_cpu|\bCPU|\bGPU|\bXLA|default_backend|platform|"
        r"__version_info__|IS_RECENT|optimization_barrier|stored\(|vectorise\(|jax\.extend"
    )
    numerics = [x for x in MODULES if "._backend." not in x and x != "gpbs_jax.__main__"]
    assert len(numerics) > 40
    found = {x: re.findall(words, MODULES[x].read_text()) for x in numerics}
    assert {module: words for module, words in found.items() if words} == {}
