"""Through a real Slurm of one node, and on two hosts made as network namespaces."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.campaign.test_run import outcome, saved_step
from tests.cluster.test_pipeline import AWKWARD_NAME
from tests.systems import ROOT, SANNBF, require, sannbf, wait_for, write_campaign


@pytest.mark.slow
def test_the_pipeline_resubmits_without_spending_retries_and_outlives_its_driver(slurm, unbroken, tmp_path):
    (words, expected), out = unbroken, tmp_path / AWKWARD_NAME
    # One second is over by the end of the first step, so that each job of this stage does just one.
    # The gate holds the first of those jobs until the second driver has found it.
    gate = tmp_path / "gate"
    (tmp_path / "site.toml").write_text(
        f"setup = ['[[ $PWD != */optimize1-* ]] || until [ -e {gate} ]; do sleep 0.1; done']\n"
        'scheduler = "slurm"\npartition = "private"\nretries = 0\n'
        "[resources]\nranks = 2\nwalltime = 600\n[resources.optimize]\nwalltime = 1"
    )
    command = [*SANNBF, "submit", *words, "--site", tmp_path / "site.toml", "--out", out]
    with subprocess.Popen(command, env=slurm, stderr=subprocess.PIPE, text=True) as driver:
        assert any(line.startswith("optimize1") for line in driver.stderr)
        driver.kill()
    with subprocess.Popen(command, env=slurm, stderr=subprocess.PIPE, text=True) as driver:
        first = driver.stderr.readline()
        gate.touch()
        told = driver.stderr.read()
    assert driver.returncode == 0 and "Traceback" not in first + told, first + told
    assert "its job is still running" in first and "resubmitted" in told and "integrals" not in told
    assert outcome(out) == expected
    assert next(out.glob("stages/optimize1-*/stage.log")).read_text().count("Stopped by the time budget") in (2, 3)


def test_a_scheduler_that_refuses_the_job_is_a_clear_error(slurm, tmp_path):
    (tmp_path / "site.toml").write_text('scheduler = "slurm"\npartition = "absent"\n[resources]\nwalltime = 60')
    words = ["submit", write_campaign(tmp_path / "c.toml"), "--site", tmp_path / "site.toml", "--out", tmp_path / "out"]
    assert "invalid partition" in sannbf(*words, env=slurm, status=2).stderr


@pytest.mark.slow
def test_the_batch_script_requeues_itself_until_it_is_done(slurm, unbroken, tmp_path):
    (words, expected), out = unbroken, tmp_path / AWKWARD_NAME
    program = str(Path(sys.executable).with_name("sannbf"))
    submit = ["sbatch", "--parsable", "--ntasks=2", ROOT / "launch" / "run.sbatch", *words, "--out", out]
    job = subprocess.check_output(
        [*submit, "--set=checkpoint.walltime=0.01"], env=slurm | {"SANNBF": program}, cwd=tmp_path, text=True
    ).strip()
    wait_for(lambda: saved_step(out, "optimize1") >= 2)
    subprocess.run(["scancel", job], env=slurm, check=True)
    assert "resuming at step 1" in (tmp_path / f"slurm-{job}.out").read_text()
    subprocess.run(
        [submit[0], "--wait", *submit[1:]], env=slurm | {"SANNBF": program}, cwd=tmp_path, check=True, timeout=300
    )
    assert outcome(out) == expected


def test_a_job_whose_ranks_were_killed_starts_again_under_the_same_id(slurm, tmp_path):
    (tmp_path / "rank.py").write_text(
        "import os; from sannbf_hpc.parallel import World\n"
        "world = World.launched()\n"
        "if 'SLURM_RESTART_COUNT' not in os.environ:\n"
        "    world.gather_objects(None); os.kill(os.getpid(), 9)\n"
        "open(f'rank{world.rank}', 'w').write(str(world.gather_objects(world.rank)))"
    )
    script = f'srun -K {sys.executable} rank.py || [ "$SLURM_RESTART_COUNT" ] || scontrol requeue $SLURM_JOB_ID'
    submit = ["sbatch", "--ntasks=2", "--requeue", "--job-name=killed", "--output=log", f"--wrap={script}"]
    subprocess.run(submit, env=slurm, cwd=tmp_path, check=True)
    wait_for(lambda: not subprocess.check_output(["squeue", "--noheader", "--name=killed"], env=slurm))
    assert [path.read_text() for path in tmp_path.glob("rank?")] == ["[0, 1]"] * 2, (tmp_path / "log").read_text()


def test_ranks_on_two_hosts_with_no_shared_memory_or_temporary_folder(unbroken):
    require("ip", "unshare")
    if subprocess.run(["unshare", "--net", "--mount", "true"]).returncode:
        pytest.skip("namespaces are not allowed here")
    (campaign, *words), expected = unbroken
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:  # each host has a /tmp of its own
        command = [
            ROOT / "tests" / "cluster" / "two_hosts.sh",
            *SANNBF,
            "run",
            shutil.copy(campaign, folder),
            *words,
            "--out",
            f"{folder}/out",
        ]
        done = subprocess.run(
            command,
            env=os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"},
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert done.returncode == 0, done.stderr
        assert (
            outcome(Path(folder, "out")) == expected
            and json.loads(Path(folder, "out/result.json").read_text())["ranks"] == 2
        )
        assert int(done.stdout.split()[-1]) > 100_000  # bytes that crossed the link
