"""Starting, finding and stopping one stage's job: on this machine, or through Parsl's providers.

A job does not depend on the driver that started it. It leaves its output in stage.log and its exit
status in a file, and a later driver can tell whether it is still alive.
"""

import contextlib
import fcntl
import hashlib
import math
import os
import shlex
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from sannbf_hpc.campaign.plan import PlannedStage
from sannbf_hpc.cluster.site import Resources, Site
from sannbf_hpc.errors import InputError, SannbfError
from sannbf_hpc.parallel import available_cores, environment_without_launcher
from sannbf_hpc.store.folder import RunFolder, is_locked


@dataclass(frozen=True, eq=False)
class Task:
    """One stage of one run. `folder` is absolute."""

    folder: RunFolder
    stage: PlannedStage
    resources: Resources

    @property
    def path(self) -> Path:
        return self.folder.stage_path(self.stage.label)

    def exit_status(self) -> int | None:
        try:
            return int((self.path / "job" / "exit-status").read_text())
        except (OSError, ValueError):
            return None

    def commands(self, site: Site) -> str:
        """Everything from a user is quoted, but for the site's `setup`, which is shell code by its nature."""
        resources = self.resources
        worker = [
            site.python or sys.executable,
            "-P",
            "-m",
            "sannbf_hpc",
            "stage",
            str(self.folder.path),
            self.stage.label,
        ]
        worker += ["--ranks", str(resources.ranks)]
        if resources.walltime is not None:
            worker += ["--walltime", f"{resources.walltime - min(0.2 * resources.walltime, 300):g}"]
        lines = [
            f"cd {shlex.quote(str(self.path))} || exit 1",
            "exec >>stage.log 2>&1",
            "trap : TERM INT USR1  # the ranks stop by themselves, and their status is still wanted",
            *(f"module load {shlex.quote(module)}" for module in site.modules),
            *site.setup,
            shlex.join([*site.launch_words(resources), *worker]),
            f"echo $? > {shlex.quote(str(self.path / 'job' / 'exit-status'))}",
        ]
        return "\n".join(lines) + "\n"


class Scheduler(Protocol):
    poll_seconds: float

    def script(self, task: Task) -> str: ...

    def reserved(self, task: Task) -> contextlib.AbstractContextManager[Any]:
        """Waits until the task may run. What it yields goes to `start`."""

    def start(self, task: Task, reservation: Any) -> None: ...

    def is_alive(self, task: Task) -> bool: ...

    def stop(self, task: Task) -> None:
        """Ask the job to save and end."""


class ThisMachine:
    """Jobs that run side by side get cores and GPUs of their own."""

    poll_seconds = 0.1

    def __init__(self, site: Site, tasks: list[Task]) -> None:
        self._site, self._changed = site, threading.Condition()
        self._cores, self._gpus = sorted(available_cores()), _visible_gpus()
        self._all_cores, self._processes = len(self._cores), dict[Task, subprocess.Popen]()
        if (wanted := max((task.resources.gpus for task in tasks), default=0)) > len(self._gpus):
            raise InputError(f"The site asks for `gpus` = {wanted}, but this machine shows {len(self._gpus)}.")
        self._has_gpus = bool(self._gpus)

    def script(self, task: Task) -> str:
        return "#!/bin/bash\n" + task.commands(self._site)

    @contextlib.contextmanager
    def reserved(self, task: Task) -> Iterator[tuple[list[int], list[str]]]:
        resources, settings = task.resources, task.stage.settings
        n_cores = min((resources.ranks or 1) * (resources.cores or 1), self._all_cores)
        may_use_gpu = task.stage.kind in ("pretrain", "optimize", "estimate", "result") and settings.device != "cpu"
        n_gpus = resources.gpus or int(self._has_gpus and may_use_gpu)
        with self._changed:
            self._changed.wait_for(lambda: len(self._cores) >= n_cores and len(self._gpus) >= n_gpus)
            cores, self._cores = self._cores[:n_cores], self._cores[n_cores:]
            gpus, self._gpus = self._gpus[:n_gpus], self._gpus[n_gpus:]
        try:
            yield cores, gpus
        finally:
            with self._changed:
                self._cores, self._gpus = sorted(self._cores + cores), self._gpus + gpus
                self._changed.notify_all()

    def start(self, task: Task, reservation: tuple[list[int], list[str]]) -> None:
        (cores, gpus), job = reservation, task.path / "job"
        (job / "job.sh").write_bytes(os.fsencode(self.script(task)))
        environment = environment_without_launcher() | {"CUDA_VISIBLE_DEVICES": ",".join(gpus)}
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, cores)  # of this thread alone, and so of the child
        # The job inherits the lock and holds it for as long as it lives, whatever becomes of the driver.
        with (job / ".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            self._processes[task] = process = subprocess.Popen(
                ["bash", str(job / "job.sh")], env=environment, pass_fds=[lock.fileno()], start_new_session=True,
                stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
            )  # fmt: skip
            lock.write(str(process.pid))

    def is_alive(self, task: Task) -> bool:
        if task in self._processes:
            self._processes[task].poll()
        return is_locked(task.path / "job") or is_locked(task.path)

    def stop(self, task: Task) -> None:
        with contextlib.suppress(OSError, ValueError):
            if is_locked(task.path / "job"):
                os.killpg(int((task.path / "job" / ".lock").read_text()), signal.SIGUSR1)


def _visible_gpus() -> list[str]:
    if "CUDA_VISIBLE_DEVICES" in os.environ:
        return [name for name in os.environ["CUDA_VISIBLE_DEVICES"].split(",") if name.strip() not in ("", "-1")]
    return [str(number) for number, _ in enumerate(Path("/dev").glob("nvidia[0-9]*"))]


class BatchQueue:
    """Slurm or PBS. Jobs are found by a name made from the stage's folder, not by a stored id.

    So a driver that dies just after submitting leaves nothing unaccounted for. The providers' own status
    is not used: it takes a job that accounting has not yet seen for finished, and a purged one for pending.
    """

    def __init__(self, site: Site, tasks: list[Task]) -> None:
        self._site, self._is_slurm = site, site.scheduler == "slurm"
        self.poll_seconds = min(30.0, max(1.0, min((task.resources.walltime or 0 for task in tasks), default=0) / 100))

    def script(self, task: Task) -> str:
        return self._submit(task, really=False)

    def reserved(self, task: Task) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def start(self, task: Task, reservation: None) -> None:
        (task.path / "job" / "job.sh").write_bytes(os.fsencode(self._submit(task, really=True)))

    def is_alive(self, task: Task) -> bool:
        return self._job_ids(task) != [] or is_locked(task.path)

    def stop(self, task: Task) -> None:
        if ids := self._job_ids(task):
            subprocess.run(["scancel" if self._is_slurm else "qdel", *ids], capture_output=True, check=False)

    def _name(self, task: Task) -> str:
        return "sannbf" + hashlib.sha256(os.fsencode(task.path)).hexdigest()[:9]  # old PBS allows 15 characters

    def _job_ids(self, task: Task) -> list[str] | None:
        """None while the scheduler does not answer."""
        name = self._name(task)
        query = (
            ["squeue", "--noheader", "--format=%i", f"--name={name}"]
            if self._is_slurm
            else ["qselect", "-N", name, "-s", "BEHQRSTW"]
        )
        answer = subprocess.run(query, capture_output=True, text=True, check=False)
        return answer.stdout.split() if answer.returncode == 0 else None

    def _submit(self, task: Task, really: bool) -> str:
        """The providers put paths into scripts and commands unquoted, so they get only a plain temporary one."""
        from parsl.launchers import SimpleLauncher
        from parsl.providers import PBSProProvider, SlurmProvider
        from parsl.providers.errors import SubmitException

        site, resources, name, scripts = self._site, task.resources, self._name(task), []
        per_node, minutes = (resources.ranks or 1) // resources.nodes, math.ceil((resources.walltime or 0) / 60)
        base: Any = SlurmProvider if self._is_slurm else PBSProProvider

        class Provider(base):
            def execute_wait(self, command: str, timeout: float | None = None) -> tuple[int, str, str]:
                is_real = really and not command.startswith("sacct")
                return super().execute_wait(command, 300) if is_real else (0, "Submitted batch job 0", "")

            def _write_submit_script(self, template: str, path: str, _: str, fields: dict[str, Any]) -> None:
                super()._write_submit_script(
                    template, path, name, fields | dict.fromkeys(("job_stdout_path", "job_stderr_path"), "/dev/null")
                )
                scripts.append(Path(path).read_text())

        options = "".join(f"{'#SBATCH' if self._is_slurm else '#PBS'} {option}\n" for option in site.options)
        common = {
            "account": site.account,
            "nodes_per_block": resources.nodes,
            "launcher": SimpleLauncher(),
            "scheduler_options": options,
        }
        common["walltime"] = f"{minutes // 60:02}:{minutes % 60:02}:00"
        cores = per_node * (resources.cores or 1)
        if self._is_slurm:
            provider = Provider(
                partition=site.partition, cores_per_node=cores, gpus_per_node=resources.gpus, exclusive=False, **common
            )
        else:
            select = f"mpiprocs={per_node}" + f":ngpus={resources.gpus}" * bool(resources.gpus)
            provider = Provider(queue=site.partition, cpus_per_node=cores, select_options=select, **common)
        with tempfile.TemporaryDirectory(dir="/tmp") as provider.script_dir:
            try:
                provider.submit(task.commands(site), per_node, name)
            except SubmitException as error:
                raise InputError(
                    f"The scheduler refused the job: {' '.join(str(error.stderr).split())}. Check the site file."
                ) from None
            except subprocess.TimeoutExpired:
                raise SannbfError("The scheduler did not answer. Give the same command again.") from None
        return scripts[0]
