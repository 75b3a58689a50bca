"""Under each Open MPI that SANNBF_OPEN_MPI names by its prefix, with colons between them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.campaign.test_run import SMALL, options, outcome, saved_step
from tests.systems import SANNBF, sannbf, wait_for, write_campaign

PREFIXES = list(filter(None, os.environ.get("SANNBF_OPEN_MPI", "").split(":")))


@pytest.fixture(params=PREFIXES or [None])
def open_mpi(request):
    """Its launcher, and an environment in which mpi4py loads its library and talks through shared memory alone."""
    if request.param is None:
        pytest.skip("SANNBF_OPEN_MPI names no Open MPI")
    prefix = Path(request.param)
    library = next(path for folder in ("lib", "lib/*-linux-gnu") for path in prefix.glob(f"{folder}/libmpi.so.40"))
    launcher = next(path for name in ("mpirun.openmpi", "mpirun") if (path := prefix / "bin" / name).exists())
    environment = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"} | {
        "MPI4PY_LIBMPI": str(library),
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_pml": "ob1",
        "OMPI_MCA_btl": "self,vader",
    }
    return str(launcher), environment


def printed(open_mpi, words, program, **variables):
    launcher, environment = open_mpi
    command = [launcher, *words, sys.executable, "-c", f"from sannbf_hpc import launcher, parallel; {program}"]
    return subprocess.check_output(command, env=environment | variables, text=True).splitlines()


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
def test_the_default_binding_gives_way_and_the_users_own_does_not(open_mpi):
    cores = sorted(os.sched_getaffinity(0))
    program = "print(parallel.World.launched().threads, sorted(launcher.available_cores()))"
    assert printed(open_mpi, ["-n", "1"], program) == [f"{len(cores)} {cores}"]
    assert printed(open_mpi, ["-n", "1"], program, SANNBF_CORES=str(cores[-1])) == [f"1 {cores[-1:]}"]
    assert printed(open_mpi, ["-n", "1", "--bind-to", "hwthread"], program) == [f"1 {cores[:1]}"]


def test_it_is_not_taken_for_cuda_aware_without_a_card(open_mpi):
    program = (
        "world = parallel.World.launched(); world.is_rank_zero and print(world.library[:8], world.takes_device_buffers)"
    )
    assert printed(open_mpi, ["-n", "2", "--oversubscribe"], program) == ["Open MPI False"]


def test_its_launcher_with_mpichs_library_is_refused(open_mpi, tmp_path):
    launcher, environment = open_mpi
    del environment["MPI4PY_LIBMPI"]
    command = [launcher, "-n", "2", "--oversubscribe", *SANNBF, "run", write_campaign(tmp_path / "c.toml")]
    done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert done.returncode == 2 and "not the launcher's MPI" in done.stderr and not (tmp_path / "c.run").exists()


@pytest.mark.slow
def test_sigterm_to_its_launcher_saves_the_last_whole_step(open_mpi, tmp_path):
    """The steps are made longer than the launcher's patience, and no checkpoint is due."""
    launcher, environment = open_mpi
    words = ["run", write_campaign(tmp_path / "c.toml"), *options(SMALL | {"checkpoint.seconds": 1000}), "--out"]
    slow = (
        "import pathlib, time; from sannbf_hpc.cli import main\n"
        "from sannbf_hpc.optimize.step import Optimization as O\n"
        "real = O.step\n"
        "def step(self, progress, *rest):\n"
        "    if progress.step == 5: pathlib.Path('waiting').touch(); [time.sleep(0.1) for _ in range(600)]\n"
        "    return real(self, progress, *rest)\n"
        "O.step = step; main()"
    )
    ranks = [launcher, "-n", "2", "--oversubscribe"]
    with subprocess.Popen([*ranks, sys.executable, "-c", slow, *words, "out"], env=environment, cwd=tmp_path) as job:
        wait_for(lambda: (tmp_path / "waiting").exists() or job.poll() is not None)
        job.terminate()
    assert saved_step(tmp_path / "out", "optimize1") == 5
    subprocess.run([*ranks, *SANNBF, *words, "out"], env=environment, cwd=tmp_path, check=True)
    sannbf(*words, tmp_path / "whole", ranks=2)
    assert outcome(tmp_path / "out") == outcome(tmp_path / "whole")
