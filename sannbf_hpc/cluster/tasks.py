"""The graph of the stages of some runs. Runs share the stages that have one label."""

import contextlib
import shlex
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sannbf_hpc.campaign.plan import PlannedStage, stored_plan
from sannbf_hpc.campaign.status import read_status, schedulers_words
from sannbf_hpc.cluster.runs import SubmittedRun
from sannbf_hpc.cluster.site import Resources, Site
from sannbf_hpc.errors import InputError, Interrupted, SannbfError, StorageError
from sannbf_hpc.solver.listener import Saved
from sannbf_hpc.solver.stages import Heat, MeasureEnergy, Racing, SampleLanczos
from sannbf_hpc.store.files import read_newest, read_record, write_bytes, write_json, write_record
from sannbf_hpc.store.folder import RunFolder


@dataclass(frozen=True, eq=False)
class Task:
    """One stage of one run. `folder` is absolute."""

    folder: RunFolder
    stage: PlannedStage
    resources: Resources

    @property
    def path(self) -> Path:
        return self.folder.stage_path(self.stage.label)

    @property
    def is_finished(self) -> bool:
        return self.stage.is_finished(self.folder)

    @property
    def has_named_cause(self) -> bool:
        """Whether the stage itself failed. Open MPI's launcher also ends with status 1 when it is stopped."""
        return "cause" in read_status(self.path)

    def finish_if_idle(self) -> None:
        """Store the value of a stage that has nothing to do, such as a race of one start, which then needs no job."""
        work = self.stage.work
        if isinstance(work, Racing) and not self.is_finished:
            # Imported late, since it needs torch.
            from sannbf_hpc.store.stages import saved_from, stage_record

            def value_of(name: str) -> Any:
                earlier = stored_plan(self.folder)[name]
                return saved_from(earlier.work, read_record(earlier.output(self.folder))).value

            if (value := work.work_of_none(value_of)) is not None:
                write_record(self.stage.output(self.folder), stage_record(work, Saved(value, True, 0.0, 1)))

    def progress(self) -> int:
        """The steps, rounds or pieces that it has saved."""
        record = read_newest(self.stage.output(self.folder))
        if record is None:
            return len(list(self.stage.pieces(self.folder).glob("*.h5")))
        return record.meta.get("step", record.meta.get("rounds", 0))

    def exit_status(self) -> int | None:
        try:
            return int((self.path / "job" / "exit-status").read_text())
        except (OSError, ValueError):
            return None

    def commands(self, site: Site, launcher: str | None = None) -> str:
        """Everything from a user is quoted, but for the site's `setup`, which is shell code by its nature."""
        resources = self.resources
        worker = [site.python or sys.executable, "-P", "-m", "sannbf_hpc", "stage", str(self.folder.path)]
        worker += [self.stage.label, "--ranks", str(resources.ranks)]
        if resources.walltime is not None:
            worker += ["--walltime", f"{resources.walltime - min(0.2 * resources.walltime, 300):g}"]
        lines = [
            f"cd {shlex.quote(str(self.path))} || exit 1",
            "exec >>stage.log 2>&1",
            "trap : TERM INT USR1  # the ranks stop by themselves, and their status is still wanted",
            *(f"module load {shlex.quote(module)}" for module in site.modules),
            *site.setup,
            f"{launcher or site.launch_command(resources)} {shlex.join(worker)}".lstrip(),
            f"echo $? > {shlex.quote(str(self.path / 'job' / 'exit-status'))}",
        ]
        return "\n".join(lines) + "\n"

    def failure(self, status: int | None) -> SannbfError:
        """Why its last job did not finish it, which is also left for `sannbf status`."""
        cause = read_status(self.path).get("cause")
        if cause is None and status in (None, Interrupted.exit_status):
            cause = "its job ended before it saved any work. Raise the stage's `walltime`, or its `memory`."
        elif cause is None:
            cause = f"exit status {status}: {self._last_words()}"
        if told := schedulers_words(self.path):
            cause += f" The scheduler says of {told}"
        with contextlib.suppress(StorageError):
            write_json(self.path / "status.json", {"cause": cause}, sync=False)
        kind = InputError if status == InputError.exit_status else SannbfError
        return kind(f"{self.stage.name} failed: {cause} (log: {self.path / 'stage.log'})")

    def _last_words(self) -> str | None:
        try:
            lines = [
                line for line in (self.path / "stage.log").read_text(errors="replace").splitlines() if line.strip()
            ]
        except OSError:
            return None
        return next((line for line in reversed(lines) if line.startswith("Error")), lines[-1] if lines else None)


@dataclass(eq=False)
class Node:
    """A stage with one label. The first task does the work, and the others' folders get copies."""

    needs: list["Node"]
    tasks: list[Task] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.tasks[0].stage.label


def graph_of(runs: list[SubmittedRun], site: Site) -> dict[str, Node]:
    """By label, each after those that it needs."""
    nodes: dict[str, Node] = {}
    for run in runs:
        assert run.plan is not None
        pieces = [stage.work for stage in run.plan.of_kind(MeasureEnergy, SampleLanczos, Heat) if stage.work.number]
        for stage in run.plan.stages:
            side_by_side = len(runs) * (
                sum(own.needs == stage.work.needs for own in pieces) if stage.work in pieces else 1
            )
            node = nodes.setdefault(stage.label, Node([nodes[run.plan[name].label] for name in stage.work.needs]))
            node.tasks.append(Task(run.folder, stage, site.resources_for(stage, side_by_side)))
    for node in nodes.values():
        node.tasks.sort(key=lambda task: (not task.is_finished, not task.path.exists()))
    return nodes


def share_output(tasks: list[Task]) -> None:
    """From the first task's folder to the others'."""
    first, *others = tasks
    for other in others:
        if not other.is_finished:
            write_bytes(other.stage.output(other.folder), first.stage.output(first.folder).read_bytes())
