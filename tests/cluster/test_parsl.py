"""Campaigns as apps in the caller's own Parsl configuration."""

import os
import subprocess
import sys

import parsl
import pytest

import sannbf_hpc
from sannbf_hpc.cluster import apps
from sannbf_hpc.cluster.runs import plan_for_site
from sannbf_hpc.cluster.site import site_for_apps
from sannbf_hpc.cluster.tasks import Task
from sannbf_hpc.cluster.watch import Watch
from sannbf_hpc.parsl import submit
from sannbf_hpc.settings.files import load_settings
from sannbf_hpc.store.folder import RunFolder
from tests.campaign.test_run import SMALL, outcome
from tests.systems import MPIEXEC, sannbf, write_campaign

QUICK = SMALL | {"optimizer.steps": 3, "estimate.lanczos": False}  # each stage starts a program
CONFIG = """
import parsl
from parsl.executors import HighThroughputExecutor, MPIExecutor
from parsl.launchers import SimpleLauncher
from parsl.providers import LocalProvider, SlurmProvider
options = dict(address="127.0.0.1", encrypted=False)
config = parsl.Config([{executor}], usage_tracking=0)
"""
WORKFLOW = """
from sannbf_hpc.parsl import submit
@parsl.python_app
def doubled(run):
    return 2 * run.energy
if __name__ == "__main__":
    with parsl.load(config):
        run = submit({campaign!r}, "out", {settings!r})
        assert doubled(run).result() == 2 * run.result().energy
"""


def with_programs(environment):
    return environment | {"PATH": f"{os.path.dirname(sys.executable)}:{environment['PATH']}"}


def test_on_threads_with_an_app_that_depends_on_it_and_with_one_that_fails(unbroken, tmp_path):
    (campaign, *_), expected = unbroken
    with pytest.raises(sannbf_hpc.InputError, match="parsl.load"):
        submit(campaign, tmp_path / "out")
    executors = [parsl.ThreadPoolExecutor("ours"), parsl.ThreadPoolExecutor("others")]
    with parsl.load(parsl.Config(executors, run_dir=str(tmp_path / "runinfo"), initialize_logging=False)):
        with pytest.raises(sannbf_hpc.InputError, match="labels among ours, others"):
            submit(campaign, tmp_path / "out", executors=["gpu"])
        run = submit(campaign, tmp_path / "out", QUICK, ["ours"], {"ranks": 2})
        assert parsl.python_app(lambda run: run.energy)(run).result() == run.result().energy
        assert outcome(tmp_path / "out") == expected
        wild = QUICK | {"optimizer.rule": "adamw", "optimizer.rate": 1e60}
        with pytest.raises(sannbf_hpc.SannbfError, match="optimize1 failed.*not finite"):
            submit(campaign, tmp_path / "out", wild).result()


@pytest.mark.parametrize(
    "environment, threads, resources, expected",
    [
        ({}, 2, {}, 8),
        ({}, 2, {"ranks": 4}, 2),
        ({}, 32, {}, 1),
        ({}, 2, {"cores": 3}, 3),
        ({"PARSL_WORKER_COUNT": "4"}, 0, {}, 4),
        ({"PARSL_WORKER_COUNT": "4", "OMP_NUM_THREADS": "6"}, 0, {}, 6),
    ],
)
def test_apps_side_by_side_share_the_cores(environment, threads, resources, expected, monkeypatch, tmp_path):
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr(apps, "available_cores", lambda: set(range(16)))
    scripts = []
    monkeypatch.setattr(Watch, "complete", lambda watch, tasks: scripts.append(watch.scheduler.script(tasks[0])))
    site, folder = site_for_apps(resources), RunFolder(tmp_path / "out")
    stage = plan_for_site(load_settings(write_campaign(tmp_path / "c.toml", 4)), folder, site)["optimize1"]
    apps.sannbf_stage([Task(folder, stage, site.resources_for(stage))], site, False, threads)
    assert f"\nexport OMP_NUM_THREADS={expected}\n" in scripts[0]


@pytest.mark.slow
def test_a_site_file_names_a_configuration_with_workers_on_loopback(unbroken, tmp_path):
    words, expected = unbroken
    executor = "HighThroughputExecutor(provider=LocalProvider(), max_workers_per_node=1, **options)"
    (tmp_path / "config.py").write_text(CONFIG.format(executor=executor))
    (tmp_path / "site.toml").write_text('parsl_config = "config.py"\n[resources]\nranks = 2')
    sannbf("submit", *words, "--site=site.toml", "--out=out", cwd=tmp_path, env=with_programs(os.environ))
    assert outcome(tmp_path / "out") == expected


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["workers", "allocation"])
def test_a_whole_campaign_waits_in_the_queue_once(kind, slurm, unbroken, tmp_path):
    (campaign, *_), expected = unbroken
    provider = "SlurmProvider(launcher=SimpleLauncher(), cores_per_node=2, exclusive=False, max_blocks=1)"
    executor = f"MPIExecutor(provider={provider}, mpi_launcher='srun', **options)"
    if kind == "workers":
        executor = f"HighThroughputExecutor(provider={provider}, **options)"
    program = CONFIG.format(executor=executor) + WORKFLOW.format(campaign=str(campaign), settings=QUICK)
    if kind == "allocation":  # an MPIExecutor takes only apps that say what they need
        program = program.replace("[MPI", "[parsl.ThreadPoolExecutor('here'), MPI").replace(
            "python_app", "python_app(executors=['here'])"
        )
        program = program.replace(f"{QUICK!r})", f"{QUICK!r}, 'MPIExecutor')")
    (tmp_path / "workflow.py").write_text(program)
    subprocess.run([sys.executable, "workflow.py"], cwd=tmp_path, env=with_programs(slurm), check=True, timeout=120)
    assert len(list(tmp_path.glob("runinfo/000/submit_scripts/*.stdout"))) == 1
    assert kind == "workers" or outcome(tmp_path / "out") == expected


@pytest.mark.slow
def test_each_rank_can_have_a_molecule_of_its_own(tmp_path):
    for rank in range(2):
        write_campaign(tmp_path / f"{rank}.toml", 2 + 2 * rank)
    program = """
import sannbf_hpc
from mpi4py import MPI
from pyscf import gto, mcscf, scf
from sannbf_hpc.pyscf import Solver, nevpt2
rank = MPI.COMM_WORLD.rank
run = sannbf_hpc.run(f"{rank}.toml", f"out{rank}", {"optimizer.steps": 3 + rank}, comm=MPI.COMM_SELF)
assert run.result["ranks"] == 1 and run.measure(["rdm1"])["rdm1"][0].shape[0] == 2 + 2 * rank
field = scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 2", verbose=0)).run()
found = []
for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
    mc = mcscf.CASCI(field, 3, 2)
    mc.fcisolver = Solver(field.mol, comm=comm)
    found.append(mc.kernel()[0] + nevpt2(mc)[0])
    assert mc.ci.solution.result.ranks == comm.size
assert abs(found[0] - found[1]) < 1e-5
"""
    subprocess.run([MPIEXEC, "-n", "2", sys.executable, "-c", program], cwd=tmp_path, check=True, timeout=300)
    with pytest.raises(sannbf_hpc.InputError, match="mpi4py communicator"):
        sannbf_hpc.run(tmp_path / "0.toml", tmp_path / "out", comm=2)
