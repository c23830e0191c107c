import re
import subprocess
import sys

import pytest

from gpbs_jax.__main__ import main


def test_the_main_job(capsys, tmp_path):
    assert main(["--members", "8", "--plot", str(tmp_path / "orbit.png")]) == 0
    errors = re.findall(r"position error +(\S+)", capsys.readouterr().out)
    assert len(errors) == 2 and all(0 < float(error) < 1e-7 for error in errors)
    assert (tmp_path / "orbit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "flag", ["--eccentricity=1", "--members=0", "--tolerance=-1", "--plot=no/such.png"]
)
def test_a_bad_flag_is_named(flag, capsys):
    with pytest.raises(SystemExit):
        main([flag])
    assert f"error: {flag.split('=')[0]}" in capsys.readouterr().err


def test_importing_changes_no_setting_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import gpbs_jax
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "diffrax", "tqdm"} & set(sys.modules)
sol = gpbs_jax.solve(lambda t, y, a: -y, 1, (0, 1), error_bars=False)
assert sol.ys.dtype == "float32" and abs(sol.ys[1] - 0.36787944) < 1e-6
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
