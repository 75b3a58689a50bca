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


def test_the_small_mode_passes_on_a_machine_that_has_only_the_numerical_libraries(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(f"import sys\nsys.modules.update(dict.fromkeys({LACKING}))")
    command = [sys.executable, BENCHMARK, "--small", "--out", tmp_path / "out"]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + "".join(log.read_text() for log in tmp_path.glob("out/*.log"))
    results = json.loads((tmp_path / "out" / "gpu.json").read_text())
    assert list(results) == ["selftest-torch", "solve-torch", "step-tiny-torch", "step-tiny-numba"]
    assert results["solve-torch"]["has_resumed"] and min(results["step-tiny-torch"]["parts"].values()) > 0
