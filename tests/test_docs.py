"""Every Python block of the manual runs, in order, and prints what it should."""

import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest

from tests.problems import kepler
from tests.sharing import slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def position(speed):
    return kepler(np.array([1.0, 0]), np.array([0, speed]), np.array([10.0]))[0][0]


# For each page: the number of a print, the number of its argument, the truth, and a tolerance.
PRINTED = {
    "README.md": [
        (0, 0, position(0.1), 1e-6),
        (1, 0, (position(0.5 + 1e-6) - position(0.5 - 1e-6))[0] / 2e-6, 1e-6),
    ],
    "derivatives.md": [(0, 0, 1, 1e-8)],
    "encounters.md": [(0, 0, [2 - 1e-8, 0], 1e-8)],
    "error-bars.md": [
        (0, 0, 0, 1e-4),
        (2, 0, True, 0),
        (2, 1, 0, 2e-6),
        (4, 0, 2, 1e-3),
        (5, 0, 0, 1e-3),
    ],
    "events.md": [
        (0, 0, np.pi * (4 / 7) ** 1.5 * np.array([1, 3, 5]), 1e-8),
        (1, 0, [0, 0, 1, 0], 0),
        (1, 1, [0.5, 2.5, 4, 4.5], 1e-8),
        (2, 0, 6, 0),
        (3, 0, 2, 1e-8),
    ],
    "extrapolate.md": [(0, 0, np.e, 1e-4), (1, 0, 2 / 3, 1e-6), (1, 2, 1.5, 1e-3), (2, 0, 1, 0.01)],
    "fields.md": [(2, 0, np.exp(-1), 1e-9), (2, 1, np.exp(-2), 1e-9)],
    "guide.md": [
        (1, 0, [0, 0, 0.2 * np.pi], 1e-8),
        (2, 0, -0.875, 1e-8),
        (3, 0, 0, 1e-6),
        (4, 0, [[0, 1, 4, 5.5], [0, 4, 4, 4]], 1e-12),
        (5, 0, [5.5, 4], 1e-12),
        (6, 0, np.exp(-1), 1e-8),
    ],
    "integrals.md": [(0, 0, np.pi**0.5, 1e-9), (0, 2, True, 0), (1, 0, [0.3, 0.6], 1e-9)],
    "paper.md": [(0, 0, [1, 2, 3, 4, 5, 7], 0), (0, 1, True, 0)],
    "scaling.md": [(0, 0, 50_000, 0)],
    # From the Test Set for IVP Solvers.
    "stiff.md": [(0, 0, [2.083340149701255e-8, 8.333360770334713e-14, 0.999999979166505], 1e-12)],
    "troubleshooting.md": [(0, 0, [True, False], 0), (0, 1, [1, 2, np.nan], 1e-8)],
}


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(page, marks=slow) for page in PAGES[1:] if blocks(page))],
    ids=lambda page: page.name,
)
def test_the_examples_run(page):
    matplotlib.use("agg")
    printed = []
    namespace = {"print": lambda *values: printed.append(values)}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), namespace)
    for line, place, truth, tolerance in PRINTED[page.name]:
        np.testing.assert_allclose(np.asarray(printed[line][place], float), truth, 0, tolerance)


def test_the_links_resolve():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
