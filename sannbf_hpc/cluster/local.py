"""Jobs as processes of this machine."""

import contextlib
import os
import signal
import subprocess
import threading
from collections.abc import Iterator

from sannbf_hpc.cluster.site import Site
from sannbf_hpc.cluster.tasks import Task
from sannbf_hpc.errors import InputError
from sannbf_hpc.launcher import CORES_VARIABLE, available_cores, environment_without_launcher, visible_gpus
from sannbf_hpc.store.locks import is_locked, locked


class Processes:
    """Each job inherits a lock and holds it for as long as it lives, whatever becomes of its starter."""

    poll_seconds = 0.1

    def __init__(self, site: Site, launcher: str | None = None) -> None:
        self._site = site
        self._launcher = launcher
        self._processes: dict[Task, subprocess.Popen] = {}

    def script(self, task: Task) -> str:
        return "#!/bin/bash\n" + task.commands(self._site, self._launcher)

    def reserved(self, task: Task) -> contextlib.AbstractContextManager[dict[str, str]]:
        return contextlib.nullcontext({})

    def start(self, task: Task, reservation: dict[str, str]) -> None:
        """The `reservation` is added to the job's environment."""
        job = task.path / "job"
        (job / "job.sh").write_bytes(os.fsencode(self.script(task)))
        with locked(job) as lock:
            self._processes[task] = subprocess.Popen(
                ["bash", "-c", 'echo $$ >"$0/process"; exec bash "$0/job.sh"', str(job)],
                env=environment_without_launcher() | reservation, pass_fds=[lock], start_new_session=True,
                stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
            )  # fmt: skip

    def is_alive(self, task: Task) -> bool:
        if task in self._processes:
            self._processes[task].poll()
        return is_locked(task.path / "job") or is_locked(task.path)

    def stop(self, task: Task) -> bool:
        try:
            if is_locked(task.path / "job"):
                os.killpg(int((task.path / "job" / "process").read_text()), signal.SIGUSR1)
        except (OSError, ValueError):
            return False
        return True

    def note_end(self, task: Task) -> None:
        """Its log has all that is known."""


class ThisMachine(Processes):
    """Jobs that run side by side get cores and GPUs of their own."""

    def __init__(self, site: Site, tasks: list[Task]) -> None:
        super().__init__(site)
        self._changed = threading.Condition()
        self._cores = sorted(available_cores())
        self._gpus = visible_gpus()
        self._all_cores = len(self._cores)
        self._has_gpus = bool(self._gpus)
        if (wanted := max((task.resources.gpus for task in tasks), default=0)) > len(self._gpus):
            raise InputError(f"The site asks for `gpus` = {wanted}, but this machine shows {len(self._gpus)}.")

    @contextlib.contextmanager
    def reserved(self, task: Task) -> Iterator[dict[str, str]]:
        resources = task.resources
        n_cores = min((resources.ranks or 1) * (resources.cores or 1), self._all_cores)
        may_use_gpu = task.stage.work.samples and task.stage.settings.device != "cpu"
        n_gpus = resources.gpus or int(self._has_gpus and may_use_gpu)
        with self._changed:
            self._changed.wait_for(lambda: len(self._cores) >= n_cores and len(self._gpus) >= n_gpus)
            cores, self._cores = self._cores[:n_cores], self._cores[n_cores:]
            gpus, self._gpus = self._gpus[:n_gpus], self._gpus[n_gpus:]
        try:
            yield {CORES_VARIABLE: ",".join(map(str, cores)), "CUDA_VISIBLE_DEVICES": ",".join(gpus)}
        finally:
            with self._changed:
                self._cores = sorted(self._cores + cores)
                self._gpus += gpus
                self._changed.notify_all()

    def start(self, task: Task, reservation: dict[str, str]) -> None:
        if hasattr(os, "sched_setaffinity"):  # of this thread alone, and so of the child
            os.sched_setaffinity(0, map(int, reservation[CORES_VARIABLE].split(",")))
        super().start(task, reservation)
