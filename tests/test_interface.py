"""What has been released stays: every name, argument, default and field."""

import inspect

import pytest

import gpbs_jax as gpbs
from gpbs_jax import diffrax, plot
from gpbs_jax._ode.events.event import EventRecord

REQUIRED = inspect.Parameter.empty
ODE = {"rtol": None, "atol": None, "method": None, "max_steps": 100_000, "t0": None}
ODE |= {"error_bars": True, "first_step": None, "max_step_size": None, "jump_ts": None}
ODE |= {"events": (), "dense": False, "impulse": None, "error_control": "local"}
ODE |= {"save": None, "step_size": None}
TABLEAU = {"sequence": "harmonic", "levels": None, "control": "order"}
TOLERANCES = {"rtol": None, "atol": None, "method": None}


def required(names):
    return dict.fromkeys(names.split(), REQUIRED)


# The positional arguments in order, then the keyword-only ones.
SIGNATURES = {
    gpbs.solve: (required("f y0 ts") | {"args": None}, ODE | {"stiff": False}),
    gpbs.solve_second_order: (
        required("accel q0 v0 ts") | {"args": None},
        ODE | {"velocity_force": None, "regularisation": None},
    ),
    gpbs.integrate: (
        required("f a b") | {"args": None},
        TOLERANCES | {"max_steps": 8192, "breakpoints": ()},
    ),
    gpbs.extrapolate: (required("hs values") | {"method": None}, {"exponent": 2, "noise": 0}),
    gpbs.inspect_segment: (required("solver arguments"), TOLERANCES | {"args": None}),
    gpbs.map_ensemble: (
        required("fn inputs") | {"chunk_size": None, "mesh": None, "progress": False},
        {},
    ),
    gpbs.Event: (
        required("fn") | {"direction": 0, "terminal": True, "max_count": 16},
        {"reset": None, "condition": None, "slope": 0},
    ),
    gpbs.LogHamiltonian: (required("potential") | {"masses": 1.0}, {}),
    gpbs.PowerSeriesGP: ({}, {}),
    gpbs.Tsit5: ({}, {}),
    gpbs.Polynomial: (TABLEAU, {}),
    gpbs.Rational: (TABLEAU, {}),
    gpbs.MaternGP: (
        {"nu": 1.5, "prior_mean": "last", "gamma": 0.5},
        {"initial_levels": (1, 2), "max_levels": 24, "max_substeps": 16384},
    ),
    gpbs.Solution.evaluate: (required("self t"), {"return_std": False}),
    gpbs.Solution.sample: (required("self key") | {"shape": ()}, {}),
    diffrax.BulirschStoer: ({"levels": 5}, {}),
}


@pytest.mark.parametrize("fn", SIGNATURES, ids=lambda fn: fn.__name__)
def test_signatures(fn):
    positional, keywords = SIGNATURES[fn]
    found = {name: x.default for name, x in inspect.signature(fn).parameters.items()}
    assert list(found.items())[: len(positional)] == list(positional.items())
    assert {name: found[name] for name in keywords} == keywords
    assert REQUIRED not in list(found.values())[len(positional) :]


def test_names_statuses_and_fields():
    names = """Estimate Event Integral LogHamiltonian MaternGP Polynomial PowerSeriesGP Rational
        Solution Status Tsit5 extrapolate inspect_segment integrate map_ensemble solve
        solve_second_order"""
    assert set(names.split()) <= set(gpbs.__all__)
    assert gpbs.__version__[0].isdigit()
    assert callable(plot.extrapolation) and callable(plot.trajectory)
    statuses = "SUCCESS MAX_STEPS STEP_TOO_SMALL NOT_FINITE INVALID_INPUT STIFF PRECISION"
    statuses += " ENDLESS_RESETS"
    assert [gpbs.Status[name] for name in statuses.split()] == list(range(8))
    for kind, fields in [
        (gpbs.Solution, "ts ys std refined status success stats events evaluate raise_on_failure"),
        (gpbs.Solution, "t_end y_end sample"),
        (EventRecord, "ts ys count overflowed directions ts_std indices"),
        (gpbs.Integral, "value std status success stats raise_on_failure"),
        (gpbs.Estimate, "mean std hs values hyperparameters at exponent"),
    ]:
        assert set(fields.split()) <= {*dir(kind), *kind.__dataclass_fields__}
