"""What Slurm and PBS are told, and how their answers read."""

import hashlib
import math
import os
import re
import shlex
from typing import Protocol

from sannbf_hpc.cluster.site import Site
from sannbf_hpc.cluster.tasks import Task
from sannbf_hpc.launcher import environment_without_launcher

#: Variables that would filter or reshape a command's answer, or carry the driver's own allocation into a new job.
_SLURM_PREFIXES = ("SLURM_", "SLURMD_", "SRUN_", "SQUEUE_", "SCANCEL_", "SACCT_", "SBATCH_")
#: Those that say how to reach the scheduler, or are a user's defaults for what no job script of ours sets.
_SLURM_KEPT = (
    "SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT", "SLURM_MPI_TYPE", "SBATCH_QOS", "SBATCH_RESERVATION",
    "SBATCH_CONSTRAINT", "SBATCH_WCKEY",
)  # fmt: skip


class Dialect(Protocol):
    def directives(self, task: Task) -> list[str]:
        """The head of a job script."""

    def environment(self) -> dict[str, str]: ...

    def submitting(self, task: Task) -> list[str]:
        """The command, which reads the script from its input and runs in the stage's folder."""

    def listing(self, task: Task) -> list[str]:
        """Prints the ids of the task's jobs that have not ended."""

    def cancelling(self, task: Task, ids: list[str]) -> list[str]: ...

    def asking_after(self, task: Task, job: str) -> list[list[str]]:
        """Commands of which any may print how a job ended."""

    def ending(self, answer: str) -> str: ...


def job_name(task: Task) -> str:
    return "sannbf" + hashlib.sha256(os.fsencode(task.path)).hexdigest()[:9]  # old PBS allows 15 characters


def job_ids(answer: str) -> list[str]:
    """Slurm puts a cluster's name on a line before the ids, or after an id and a semicolon."""
    return re.findall(r"^\s*(\d[\w.\[\]-]*)", answer, re.MULTILINE)


def _minutes(task: Task) -> int:
    return math.ceil((task.resources.walltime or 0) / 60)


def _ranks_per_node(task: Task) -> int:
    return (task.resources.ranks or 1) // task.resources.nodes


class Slurm:
    def __init__(self, site: Site) -> None:
        self._site = site

    def directives(self, task: Task) -> list[str]:
        resources = task.resources
        values = {
            "job-name": job_name(task),
            "nodes": resources.nodes,
            "ntasks-per-node": _ranks_per_node(task),
            "cpus-per-task": resources.cores,
            "time": _minutes(task),
            "gpus-per-node": resources.gpus,
            "mem": resources.memory and f"{math.ceil(1024 * resources.memory)}M",
            "partition": resources.partition or os.environ.get("SBATCH_PARTITION"),
            "account": self._site.account or os.environ.get("SBATCH_ACCOUNT"),
            # A submission that timed out may yet arrive. Then its twin waits, and finds the stage finished.
            "dependency": "singleton",
        }
        own = [f"--{name}={shlex.quote(str(value))}" for name, value in values.items() if value]
        return [f"#SBATCH {option}" for option in (*own, *resources.options)]

    def environment(self) -> dict[str, str]:
        variables = environment_without_launcher().items()
        return {name: value for name, value in variables if name in _SLURM_KEPT or not name.startswith(_SLURM_PREFIXES)}

    def submitting(self, task: Task) -> list[str]:
        log = str(task.path / "scheduler.log")
        output = "/dev/null" if "\\" in log else log.replace("%", "%%")  # Slurm has no way to spell a backslash
        named = [f"--job-name={job_name(task)}", f"--output={output}", "--open-mode=append"]
        return ["sbatch", "--parsable", *named, *self._clusters(task)]

    def listing(self, task: Task) -> list[str]:
        return ["squeue", "--all", "--federation", "--noheader", "--format=%i", *self._own_jobs(task)]

    def cancelling(self, task: Task, ids: list[str]) -> list[str]:
        return ["scancel", *self._own_jobs(task)]

    def asking_after(self, task: Task, job: str) -> list[list[str]]:
        common = ["--noheader", f"--jobs={job}", *self._clusters(task)]
        return [
            ["squeue", "--all", "--states=all", "--format=%T (%r)", *common],
            ["sacct", "--allocations", "--parsable2", "--format=State,Reason", *common],
        ]

    def ending(self, answer: str) -> str:
        lines = [line for line in answer.splitlines() if not line.startswith("CLUSTER:")]
        return re.sub(r" \(None\)|\|None", "", "".join(lines[-1:])).strip()

    def _own_jobs(self, task: Task) -> list[str]:
        return [f"--name={job_name(task)}", f"--user={os.getuid()}", *self._clusters(task)]

    def _clusters(self, task: Task) -> list[str]:
        """A job that was sent to another cluster shows only there."""
        named = re.findall(r"(?:^|\s)(?:-M\s*|--clusters?[=\s]+)[\"']?([\w,.-]+)", " ".join(task.resources.options))
        clusters = "".join(named[-1:]) or os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS")
        return [f"--clusters={clusters}"] if clusters else []


class Pbs:
    def __init__(self, site: Site) -> None:
        self._site = site

    def directives(self, task: Task) -> list[str]:
        resources = task.resources
        per_node = _ranks_per_node(task)
        chunk = {
            "ncpus": per_node * (resources.cores or 1),
            "mpiprocs": per_node,
            "ompthreads": resources.cores,
            "ngpus": resources.gpus,
            "mem": resources.memory and f"{math.ceil(1024 * resources.memory)}mb",
        }
        hours, minutes = divmod(_minutes(task), 60)
        options = [
            "-S /bin/bash",
            f"-l select={resources.nodes}:" + ":".join(f"{name}={value}" for name, value in chunk.items() if value),
            f"-l walltime={hours:02}:{minutes:02}:00",
            *[f"-q {resources.partition}"] * bool(resources.partition),
            *[f"-A {self._site.account}"] * bool(self._site.account),
        ]
        return [f"#PBS {option}" for option in (*options, *resources.options)]

    def environment(self) -> dict[str, str]:
        return environment_without_launcher()

    def submitting(self, task: Task) -> list[str]:
        return ["qsub", "-N", job_name(task), "-j", "oe", "-o", "scheduler.log"]

    def listing(self, task: Task) -> list[str]:
        return ["qselect", "-N", job_name(task), "-s", "BEHQRSTW"]

    def cancelling(self, task: Task, ids: list[str]) -> list[str]:
        return ["qdel", *ids]

    def asking_after(self, task: Task, job: str) -> list[list[str]]:
        return [["qstat", "-x", "-f", job]]

    def ending(self, answer: str) -> str:
        return ", ".join(re.findall(r"^\s*((?:Exit_status|comment) = .*)$", answer, re.MULTILINE))
