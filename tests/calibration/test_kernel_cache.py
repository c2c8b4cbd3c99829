"""Compiling says that it is happening, and no state of the cache stops a kernel from running."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import logging, sys
import numpy as np
from farend_probe.kernel import kernel, subkernel

@subkernel
def square(value):
    return value * value

@kernel
def squares(count):
    values = np.empty(count)
    for n in range(count):
        values[n] = square(n)
    return values

logging.basicConfig(level=logging.INFO)
assert squares(3).tolist() == [0, 1, 4]
print("compiler" if "numba.np.linalg" in sys.modules else "runtime")
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))

    def run():
        command = [sys.executable, tmp_path / "program.py"]
        done = subprocess.run(command, env=inherited | homes, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    return run


@pytest.mark.slow
def test_a_read_only_installation_compiles_once_and_again_if_its_cache_is_damaged(run, tmp_path):
    (tmp_path / "__pycache__").touch()  # Unlike permissions, a file in the way stops root too.
    assert run().stderr.count("Compiling kernels") == 1
    cached = run()
    assert (cached.stdout, cached.stderr) == ("runtime\n", "")
    for path in (tmp_path / "home").rglob("*.nb?"):
        path.write_bytes(b"")
    assert "the first time" in run().stderr
    assert run().stderr == ""


@pytest.mark.slow
def test_with_nowhere_to_write_the_notice_names_the_remedy(run, tmp_path):
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    assert "NUMBA_CACHE_DIR" in run().stderr
