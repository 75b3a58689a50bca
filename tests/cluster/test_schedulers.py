"""Schedulers as real sites have them: slow, hidden, federated, and with the user's own variables."""

import json
import os
import random
import signal
import subprocess
import time
from contextlib import suppress

import pytest

from sannbf_hpc.campaign.plan import PlannedStage
from sannbf_hpc.campaign.status import schedulers_words
from sannbf_hpc.cluster.dialects import Slurm, job_ids
from sannbf_hpc.cluster.queue import BatchQueue
from sannbf_hpc.cluster.site import Resources, Site, load_site
from sannbf_hpc.cluster.tasks import Task
from sannbf_hpc.errors import SannbfError
from sannbf_hpc.settings import Settings
from sannbf_hpc.solver.stages import stage_named
from sannbf_hpc.store.folder import RunFolder
from tests.campaign.test_run import SMALL, options, outcome
from tests.cluster.faults import KINDS, with_faults
from tests.systems import SANNBF, here, sannbf, wait_for, write_campaign

HELD = "setup = ['env >environment', 'sleep 1000']\n"


def jobs_in(slurm):
    return subprocess.check_output(["squeue", "--all", "--noheader", "--format=%i"], env=slurm, text=True).split()


def submitting(folder, text, words=None):
    (folder / "site.toml").write_text(
        f'scheduler = "slurm"\ntimeout = 2\n{text}\n[resources]\nwalltime = 100\nranks = 2'
    )
    words = words or [write_campaign(folder / "c.toml"), "--set=ansatz.kind=nnbf"]  # which starts with one job
    return [*SANNBF, "submit", *words, "--site", folder / "site.toml", "--out", folder / "out"]


def task_in(folder, **resources):
    task = Task(
        RunFolder(folder), PlannedStage(stage_named("optimize1", (), None), "label", Settings()), Resources(**resources)
    )
    (task.path / "job").mkdir(parents=True)
    return task


def test_one_job_is_found_again_and_cancelled_whatever_the_scheduler_and_the_users_variables_do(slurm, tmp_path):
    faults = tmp_path / "faults"
    hostile = {"SQUEUE_PARTITION": "private", "SQUEUE_STATES": "CD", "SBATCH_JOB_NAME": "mine", "SLURM_NTASKS": "7"}
    environment = with_faults(slurm, faults) | hostile | {"SLURM_MEM_PER_CPU": "999999", "SCANCEL_PARTITION": "private"}
    command = submitting(tmp_path, HELD + 'partition = "hidden"')
    for name in ("sbatch.1.lost", "sbatch.2.hangs", "sbatch.3.unconfirmed", "squeue.hangs"):
        (faults / name).touch()
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as driver:
        assert any("started" in line for line in driver.stderr)
        driver.kill()
    seen = wait_for(
        lambda: [path.read_text() for path in tmp_path.glob("out/stages/*/environment") if path.stat().st_size]
    )
    assert "999999" not in seen[0] and "SLURM_NTASKS=7" not in seen[0]
    (job,) = jobs_in(slurm)

    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as driver:
        assert "still running" in driver.stderr.readline()
        (faults / "squeue-is-down").touch()
        (faults / "scancel.lost").touch()
        driver.terminate()
        wait_for(lambda: not jobs_in(slurm))
        (faults / "squeue-is-down").unlink()
        told = driver.stderr.read()
    assert driver.returncode == 75 and not jobs_in(slurm), told
    stage = json.loads(here("status", tmp_path / "out", "--json").stdout)["stages"][0]
    assert stage["jobs"] == [job] and "CANCELLED" in stage["scheduler"]


def test_the_failure_of_a_job_that_someone_cancelled_has_the_schedulers_words(slurm, tmp_path):
    command = submitting(tmp_path, "setup = ['scancel --signal=KILL $SLURM_JOB_ID; sleep 100']\nretries = 0")
    told = sannbf(*command[len(SANNBF) :], env=slurm, status=1).stderr
    assert "CANCELLED" in told and "CANCELLED" in here("status", tmp_path / "out").stdout


def test_a_scheduler_that_stays_silent_ends_in_a_clear_error(tmp_path, monkeypatch):
    (tmp_path / "squeue").write_text("#!/bin/bash\nexec sleep 100")
    (tmp_path / "squeue").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    task = task_in(tmp_path)
    queue = BatchQueue(Site(scheduler="slurm", timeout=0.05, patience=0.2), [task], print, lambda: None)
    with pytest.raises(SannbfError, match="has not answered.*finds it"):
        while queue.is_alive(task):
            pass


@pytest.mark.parametrize("option", ["--clusters=west", "-M west", "--qos=a -Mwest", None])
def test_every_command_names_the_cluster_of_a_federation(option, tmp_path, monkeypatch):
    """A second cluster needs slurmdbd, so these are only the commands that would be given."""
    monkeypatch.setenv("SLURM_CLUSTERS", "east" if option else "west")
    slurm, task = Slurm(Site()), task_in(tmp_path, options=(option,) if option else ())
    commands = [slurm.submitting(task), slurm.listing(task), slurm.cancelling(task, []), *slurm.asking_after(task, "1")]
    assert all("--clusters=west" in command for command in commands)
    assert job_ids("CLUSTER: west\n123\n") == job_ids("123;west\n") == ["123"]


def test_pbs_through_stand_ins_for_its_commands(tmp_path, monkeypatch):
    for name, body in {
        "qsub": f'cat >{tmp_path}/script; echo "$PWD $*" >{tmp_path}/words; echo 41.server | tee {tmp_path}/queue',
        "qselect": f"cat {tmp_path}/queue",
        "qdel": f'[ "$1" = 41.server ] && : >{tmp_path}/queue',
        "qstat": "echo '    Exit_status = -29'",
    }.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    task = task_in(tmp_path, ranks=4, cores=2, memory=1.5, walltime=60.0)
    queue = BatchQueue(Site(scheduler="pbs"), [task], print, lambda: None)
    queue.start(task, {})
    assert "select=1:ncpus=8:mpiprocs=4:ompthreads=2:mem=1536mb" in (tmp_path / "script").read_text()
    assert (tmp_path / "words").read_text().startswith(f"{task.path} -N sannbf")
    assert queue.is_alive(task) and queue.stop(task) and not queue.is_alive(task)
    queue.note_end(task)
    assert schedulers_words(task.path) == "job 41.server: Exit_status = -29"


def test_only_the_stages_that_sample_go_to_the_gpu_partition(tmp_path):
    (tmp_path / "site.toml").write_text(
        'scheduler = "slurm"\npartition = "cpu"\noptions = "--qos=long"\n[resources]\nwalltime = 60\ngpus = 4\n'
        'memory = "500 MB"\npartition = "gpu"\noptions = ["-C a100"]\n[resources.dmrg]\npartition = "fat"\nmemory = 900'
    )
    site = load_site(tmp_path / "site.toml")
    found = [
        site.resources_for(PlannedStage(stage_named(name, (), None), "", Settings()))
        for name in ("spin", "dmrg", "excite2")
    ]
    assert [(own.partition, own.gpus, own.options, round(1024 * own.memory)) for own in found] == [
        ("cpu", 0, ("--qos=long",), 500),
        ("fat", 0, ("--qos=long",), 921600),
        ("gpu", 4, ("--qos=long", "-C a100"), 500),
    ]


@pytest.mark.slow
def test_twenty_random_kills_and_faults_lose_nothing_and_leave_no_job(slurm, tmp_path):
    words = [write_campaign(tmp_path / "c.toml"), *options(SMALL | {"optimizer.steps": 900, "estimate.pieces": 2})]
    words.append("--set=estimate.samples=60000")
    sannbf("run", *words, "--out", tmp_path / "whole", ranks=2)
    command = submitting(tmp_path, "retries = 20", words)
    environment, chance = with_faults(slurm, tmp_path / "faults"), random.Random(0)
    events = 2 * ["kill driver", "stop driver", "cancel job", "kill rank"] + 2 * list(KINDS)
    chance.shuffle(events)
    driver = subprocess.Popen(command, env=environment)
    for event in events:
        time.sleep(chance.uniform(1, 5))
        assert driver.poll() is None, "the campaign ended before all its faults"
        if event.endswith("driver"):
            driver.send_signal(signal.SIGKILL if event.startswith("kill") else signal.SIGTERM)
            driver.wait()
            assert event.startswith("kill") or not jobs_in(slurm)
            driver = subprocess.Popen(command, env=environment)
        elif event == "cancel job":
            subprocess.run(["scancel", wait_for(lambda: jobs_in(slurm))[0]], env=slurm)
        elif event == "kill rank":
            with suppress(ProcessLookupError):
                os.kill(wait_for(lambda: ranks_of(slurm))[0], signal.SIGKILL)
        else:
            (tmp_path / "faults" / f"{event}{chance.random()}").touch()
    assert len(events) == 20 and driver.wait() == 0 and not jobs_in(slurm)
    assert outcome(tmp_path / "out") == outcome(tmp_path / "whole")


def ranks_of(slurm):
    """The processes of this Slurm's job steps."""
    listed = subprocess.run(["scontrol", "listpids"], env=slurm, capture_output=True, text=True).stdout
    return [int(row[0]) for row in map(str.split, listed.splitlines()[1:]) if row[2].isdigit() and row[3].isdigit()]
