import json

import pytest
import torch

from sannbf_hpc.kernels.warp import WarpKernels
from sannbf_hpc.optimize.step import Optimization
from tests.campaign.test_run import SMALL, options, saved_step
from tests.systems import here, sannbf, write_campaign


def test_a_wrong_kernel_fails_the_selftest(monkeypatch):
    real = WarpKernels.orbital_gradient
    monkeypatch.setattr(WarpKernels, "orbital_gradient", lambda *given: 1.01 * real(*given))
    monkeypatch.setattr(WarpKernels, "distinct", lambda *given: 1 / 0)
    lines = here("selftest", "--set", "ansatz.backend=warp", status=1).stdout.splitlines()
    failed = [line for line in lines if line.startswith("FAILED ")]
    assert failed == [line for line in lines if "gradients" in line or "distinct" in line] and len(failed) == 12
    assert "takes only" in here("selftest", "--set", "seed=2", status=2).output


@pytest.mark.parametrize("name", ["numba", pytest.param("warp", marks=pytest.mark.slow)])
def test_the_selftest_passes_on_two_ranks(name):
    """It holds a whole sampled run against exact diagonalization. It comes second, or each rank would compile."""
    report = json.loads(sannbf("selftest", "--json", "--set", f"ansatz.backend={name}", ranks=2).stdout)
    assert report["passed"] and "MPICH" in report["mpi"] and report["step_seconds"] > 0
    assert [(own["rank"], own["backend"]) for own in report["ranks"]] == [(0, name), (1, name)]
    assert {"collectives", "energy of a Hubbard ring"} < {check["name"] for check in report["checks"]}


def test_a_card_that_stays_too_small_ends_in_a_clear_error_and_the_run_resumes(tmp_path):
    words, real = (
        ["run", write_campaign(tmp_path / "c.toml"), *options(SMALL), "--out", tmp_path / "out"],
        Optimization.step,
    )

    def cramped(self, progress, *rest):
        if progress.step == 3:
            raise torch.OutOfMemoryError
        return real(self, progress, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Optimization, "step", cramped)
        assert "GPU is out of memory" in here(*words, status=1).output
    assert saved_step(tmp_path / "out", "optimize1") == 3 and "resuming at step 3" in here(*words).output
