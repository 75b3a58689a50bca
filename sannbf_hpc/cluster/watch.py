"""The watch over one stage: find or start its job, wait, and start another until the stage is finished.

A job does not depend on the driver that started it. It leaves its output in stage.log and its exit status in a file,
and a later driver can tell whether it is still alive.
"""

import shutil
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

from sannbf_hpc.cluster.tasks import Task, share_output
from sannbf_hpc.errors import InputError, Interrupted, StorageError
from sannbf_hpc.store.files import write_json


class Scheduler(Protocol):
    poll_seconds: float

    def script(self, task: Task) -> str: ...

    def reserved(self, task: Task) -> AbstractContextManager[dict[str, str]]:
        """Waits until the task may run. What it yields goes to `start`."""

    def start(self, task: Task, reservation: dict[str, str]) -> None: ...

    def is_alive(self, task: Task) -> bool: ...

    def stop(self, task: Task) -> bool:
        """Ask the job to save and end. False if that has to be tried again."""

    def note_end(self, task: Task) -> None:
        """Keep what the scheduler says of a job that has not finished its stage."""


@dataclass(frozen=True)
class Watch:
    """`check` raises Interrupted once all work is to stop."""

    scheduler: Scheduler
    retries: int
    note: Callable[[str], None]
    check: Callable[[], None]

    def complete(self, tasks: list[Task]) -> None:
        """Finish the first task, and give its output to the others.

        Raises:
            SannbfError: It has failed too often, or was stopped.
        """
        task = tasks[0]
        if self.scheduler.is_alive(task):
            self.note(f"{task.stage.label}: its job is still running; waiting for it")
            self._wait(task)
        task.finish_if_idle()
        setbacks = 0
        verb = "started"
        while not task.is_finished:
            before = task.progress()
            status = self._run_once(task, verb)
            verb = "resubmitted"
            if task.is_finished:
                self.note(f"{task.stage.label}: finished")
                break
            self.scheduler.note_end(task)
            # Losing a job to the clock or to a node is no fault of a stage that is getting on.
            setbacks += task.progress() <= before or (status == 1 and task.has_named_cause)
            if setbacks > self.retries or status == InputError.exit_status:
                raise task.failure(status)
        share_output(tasks)

    def _run_once(self, task: Task, verb: str) -> int | None:
        with self.scheduler.reserved(task) as reservation:
            self.check()
            try:
                shutil.rmtree(task.path / "job", ignore_errors=True)
                (task.path / "job").mkdir(parents=True)
                write_json(task.path / "status.json", {"queued": True}, sync=False)
                self.scheduler.start(task, reservation)
            except OSError as error:
                raise StorageError(f"{task.path}: its job cannot be started: {error.strerror}.") from None
            self.note(f"{task.stage.label}: {verb} on {task.resources.ranks} ranks")
            self._wait(task)
        return task.exit_status()

    def _wait(self, task: Task) -> None:
        is_told = False
        while self.scheduler.is_alive(task):
            if is_told:
                time.sleep(self.scheduler.poll_seconds)
            elif self._is_stopping_within(self.scheduler.poll_seconds):
                is_told = self.scheduler.stop(task)
                time.sleep(min(self.scheduler.poll_seconds, 1.0))
        self.check()

    def _is_stopping_within(self, seconds: float) -> bool:
        end = time.monotonic() + seconds
        try:
            while time.monotonic() < end:
                self.check()
                time.sleep(0.05)
        except Interrupted:
            return True
        return False
