import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from sannbf_hpc.selftest.systems import hubbard_energy, hubbard_ring
from tests.systems import ground_state

BENCHMARK = Path(__file__).parents[2] / "benchmarks" / "gpu.py"
LACKING = "pyscf", "parsl", "warp", "mpi4py", "chardet", "pyblock2"


@pytest.mark.parametrize("sites, electrons", [(6, 6), (7, 6)])
def test_the_known_energy_is_pyscfs(sites, electrons):
    ring = hubbard_ring(sites, electrons)
    assert hubbard_energy(ring) == pytest.approx(ground_state(ring)[0], abs=1e-8)


def results_of_the_small_mode(tmp_path, *tasks):
    """On a machine that has only the numerical libraries."""
    (tmp_path / "sitecustomize.py").write_text(f"import sys\nsys.modules.update(dict.fromkeys({LACKING}))")
    command = [sys.executable, BENCHMARK, "--small", "--out", tmp_path / "out", *tasks]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + "".join(log.read_text() for log in tmp_path.glob("out/*.log"))
    return json.loads((tmp_path / "out" / "gpu.json").read_text())


def test_each_part_of_a_step_is_timed(tmp_path):
    results = results_of_the_small_mode(tmp_path, "step")
    assert list(results) == ["step-tiny-torch", "step-tiny-numba"]
    assert min(results["step-tiny-torch"]["parts"].values()) > 0


@pytest.mark.slow
def test_the_whole_small_mode_passes(tmp_path):
    results = results_of_the_small_mode(tmp_path)
    assert list(results) == ["selftest-torch", "solve-torch", "step-tiny-torch", "step-tiny-numba"]
    assert results["solve-torch"]["has_resumed"]
