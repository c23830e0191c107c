import os
import subprocess
import sys
from pathlib import Path


def test_the_main_jobs_with_one_device_in_float32_and_optimised():
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    tests = Path(__file__).with_name("as_users.py")
    command = [sys.executable, "-m", "pytest", "--noconftest", "-p", "no:cacheprovider", tests]
    assert subprocess.run(command, env=environment).returncode == 0
