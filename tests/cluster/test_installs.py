"""Locks, memory limits, wall times and caches as clusters and containers have them."""

import fcntl
import os
import shutil
import signal
import subprocess
import sys

import pytest

from sannbf_hpc import launcher
from sannbf_hpc.errors import InputError
from sannbf_hpc.kernels import cache
from sannbf_hpc.store.locks import is_locked, locked
from tests.systems import ROOT, here, write_campaign


def test_the_lock_keeps_a_second_writer_out_without_flock(tmp_path, monkeypatch):
    """Between the nodes of GPFS, `flock` always succeeds."""
    monkeypatch.setattr(fcntl, "flock", lambda *given: None)
    with locked(tmp_path):
        assert is_locked(tmp_path)
        with pytest.raises(InputError, match="in use"), locked(tmp_path, 0):
            pass
        assert is_locked(tmp_path)
    assert not is_locked(tmp_path)


@pytest.mark.parametrize(
    "line, file",
    [("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"), ("4:memory:/a", "memory/a/memory.limit_in_bytes")],
)
def test_the_memory_limit_is_the_jobs_control_groups(line, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123456789\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(f"7:cpu:/other\n{line}\n")
    monkeypatch.setattr(launcher, "_CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(launcher, "_OWN_CONTROL_GROUPS", tmp_path / "own")
    assert launcher.host_memory() == 123456789


def test_dmrg_that_outlasts_two_jobs_is_not_requeued_again(tmp_path, monkeypatch):
    def outlasting(*arguments):
        signal.raise_signal(signal.SIGUSR1)
        arguments[-1]()

    words = [
        "run",
        write_campaign(tmp_path / "c.toml", 4),
        "--out",
        tmp_path / "out",
        "--set=pretrain.bond_dimension=8",
    ]
    monkeypatch.setattr("sannbf_hpc.solver.stages.run_dmrg", outlasting)
    here(*words, status=75)
    assert "Raise the wall time" in here(*words, status=1).output


def test_a_changed_helper_gets_a_new_cache(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "sannbf_hpc" / "kernels", tmp_path / "kernels", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(cache, "_KERNELS", tmp_path / "kernels")
    before = cache.cache_folder.__wrapped__("numba")
    assert cache.cache_folder.__wrapped__("numba") == before
    with (tmp_path / "kernels" / "numba" / "lanes.py").open("a") as file:
        file.write("\n")
    assert cache.cache_folder.__wrapped__("numba") != before


@pytest.mark.parametrize("has_temporary", [True, False])
def test_kernels_run_with_a_read_only_install_and_home(has_temporary, tmp_path):
    """Root can write anywhere, but not below a file."""
    shutil.copytree(ROOT / "sannbf_hpc", tmp_path / "sannbf_hpc", ignore=shutil.ignore_patterns("__pycache__"))
    for path in (tmp_path / "sannbf_hpc/kernels/numba/__pycache__", tmp_path / "home"):
        path.touch()
    if not has_temporary:
        (tmp_path / f"sannbf-hpc-{os.getuid()}").mkdir(mode=0o777)
        (tmp_path / f"sannbf-hpc-{os.getuid()}").chmod(0o777)  # anyone could have put code there
    program = (
        "import numpy; from sannbf_hpc.kernels.numba.strings import distinct_rows;"
        "assert len(distinct_rows(numpy.ones((3, 2, 1), int))[0]) == 1"
    )
    environment = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=environment, check=True)
    assert bool(list(tmp_path.rglob("*.nbi"))) == has_temporary
