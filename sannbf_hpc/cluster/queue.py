"""Jobs in the queue of Slurm or PBS, which may be slow, or for a while not answer at all.

Jobs are found by a name made from the stage's folder, so a driver that dies just after submitting leaves nothing
unaccounted for. Their ids are kept for the user.
"""

import contextlib
import os
import re
import subprocess
import time
from collections.abc import Callable
from typing import NamedTuple

from sannbf_hpc.campaign.status import read_jobs
from sannbf_hpc.cluster.dialects import Dialect, Pbs, Slurm, job_ids, job_name
from sannbf_hpc.cluster.site import Site
from sannbf_hpc.cluster.tasks import Task
from sannbf_hpc.errors import InputError, SannbfError
from sannbf_hpc.store.files import write_json
from sannbf_hpc.store.locks import is_locked

#: Refusals that say nothing against the job.
_PASSING = re.compile(
    r"timed? ?out|unable to contact|connect|temporarily|try again|zero bytes|communication|standby|"
    r"MaxSubmit|would exceed .*limit|maximum number of jobs",
    re.IGNORECASE,
)


class _Answer(NamedTuple):
    succeeded: bool
    text: str


class BatchQueue:
    """`check` raises once the driver has been asked to stop."""

    def __init__(self, site: Site, tasks: list[Task], note: Callable[[str], None], check: Callable[[], None]) -> None:
        self._site = site
        self._dialect: Dialect = Slurm(site) if site.scheduler == "slurm" else Pbs(site)
        self._note = note
        self._check = check
        self._silent_since: dict[Task, float] = {}
        self.poll_seconds = min(30.0, max(1.0, min((task.resources.walltime or 0 for task in tasks), default=0) / 100))

    def script(self, task: Task) -> str:
        return "\n".join(["#!/bin/bash", *self._dialect.directives(task), task.commands(self._site)])

    def reserved(self, task: Task) -> contextlib.AbstractContextManager[dict[str, str]]:
        return contextlib.nullcontext({})

    def start(self, task: Task, reservation: dict[str, str]) -> None:
        """A submission that fails may have gone through all the same, so the queue is asked before the next."""
        script = os.fsencode(self.script(task))
        (task.path / "job" / "job.sh").write_bytes(script)
        ids: list[str] | None = []
        while not ids:
            if ids is not None:
                answer = self._ask(task, self._dialect.submitting(task), script)
                if answer.succeeded:
                    ids = job_ids(answer.text)
                    break
                if not _PASSING.search(answer.text):
                    raise InputError(f"The scheduler refused the job: {answer.text}. Check the site file.")
                self._bear_with(task, answer.text)
            time.sleep(min(self.poll_seconds, 5.0))
            ids = self._listed(task)
            if ids == [] and task.exit_status() is not None:  # it arrived, and has ended already
                break
            if not ids:
                self._check_after_cancelling(task)
        self._silent_since.pop(task, None)
        write_json(task.path / "jobs.json", {"jobs": [*read_jobs(task.path), *({"id": job} for job in ids)]})

    def is_alive(self, task: Task) -> bool:
        ids = self._listed(task)
        if ids is not None:
            self._silent_since.pop(task, None)
            known = read_jobs(task.path)
            if new := [{"id": job} for job in ids if job not in (own["id"] for own in known)]:
                write_json(task.path / "jobs.json", {"jobs": known + new})
        return ids != [] or is_locked(task.path)

    def stop(self, task: Task) -> bool:
        known = [job["id"] for job in read_jobs(task.path)[-1:]]
        ids = self._listed(task) if isinstance(self._dialect, Pbs) else None
        return ids == [] or self._ask(task, self._dialect.cancelling(task, ids or known)).succeeded

    def note_end(self, task: Task) -> None:
        jobs = read_jobs(task.path)
        for command in self._dialect.asking_after(task, jobs[-1]["id"]) if jobs else ():
            answer = self._ask(task, command)
            if answer.succeeded and (ending := self._dialect.ending(answer.text)):
                jobs[-1]["ended"] = ending
                return write_json(task.path / "jobs.json", {"jobs": jobs})

    def _check_after_cancelling(self, task: Task) -> None:
        """A driver that stops now must not leave a job that the scheduler took without saying so."""
        try:
            self._check()
        except SannbfError:
            self.stop(task)
            raise

    def _listed(self, task: Task) -> list[str] | None:
        """None while the scheduler does not answer."""
        answer = self._ask(task, self._dialect.listing(task))
        if not answer.succeeded:
            self._bear_with(task, answer.text)
        return job_ids(answer.text) if answer.succeeded else None

    def _bear_with(self, task: Task, fault: str) -> None:
        if task not in self._silent_since:
            self._note(f"{task.stage.label}: the scheduler does not answer ({fault}); asking again")
        since = self._silent_since.setdefault(task, time.monotonic())
        if time.monotonic() - since > self._site.patience:
            raise SannbfError(
                f"The scheduler has not answered for {self._site.patience:g} s ({fault}). A job named {job_name(task)} "
                "may still run. Give the same command again, which finds it."
            )

    def _ask(self, task: Task, command: list[str], given: bytes = b"") -> _Answer:
        try:
            done = subprocess.run(
                command, input=given, capture_output=True, timeout=self._site.timeout, start_new_session=True,
                cwd=task.path if given else None, env=self._dialect.environment(),
            )  # fmt: skip
        except subprocess.TimeoutExpired:
            return _Answer(False, f"{command[0]} timed out after {self._site.timeout:g} s")
        except OSError as error:
            return _Answer(False, f"{command[0]}: {error.strerror}")
        if done.returncode:
            return _Answer(False, " ".join(done.stderr.decode(errors="replace").split()))
        return _Answer(True, done.stdout.decode(errors="replace"))
