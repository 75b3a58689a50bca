"""The graph of stages, and the watch kept over each stage's job.

Each node is a Parsl app on a thread of the driver: it submits a job, waits, and resubmits. Parsl's
worker pools are not used, so no port is opened and no job dies with the driver.
"""

import contextlib
import shutil
import tempfile
import time
from dataclasses import dataclass, field
from typing import Any

from sannbf_hpc.campaign.control import Control, Reporter
from sannbf_hpc.campaign.publish import adopt, publish
from sannbf_hpc.campaign.status import read_status
from sannbf_hpc.cluster.runs import Run
from sannbf_hpc.cluster.schedulers import BatchQueue, Scheduler, Task, ThisMachine
from sannbf_hpc.cluster.site import Site
from sannbf_hpc.errors import InputError, Interrupted, SannbfError, StorageError
from sannbf_hpc.parallel import World
from sannbf_hpc.store.files import read_newest, write_bytes, write_json
from sannbf_hpc.store.folder import locked


@dataclass(eq=False)
class Node:
    """A stage with one label. The first task does the work, and the others' folders get copies."""

    needs: list["Node"]
    tasks: list[Task] = field(default_factory=list)
    failure: Exception | None = None

    @property
    def name(self) -> str:
        return self.tasks[0].stage.label


class Pipeline:
    def __init__(self, runs: list[Run], site: Site, reporter: Reporter) -> None:
        self._runs, self._site, self._reporter = [run for run in runs if run.plan], site, reporter
        self._control, self._nodes = Control(World()), dict[str, Node]()
        for run in self._runs:
            assert run.plan is not None
            for stage in run.plan.stages:
                side_by_side = len(self._runs) * (len(run.plan.of_kind("estimate")) if stage.kind == "estimate" else 1)
                node = self._nodes.setdefault(
                    stage.label, Node([self._nodes[run.plan[name].label] for name in stage.needs])
                )
                node.tasks.append(Task(run.folder, stage, site.resources_for(stage, side_by_side)))
        for node in self._nodes.values():
            node.tasks.sort(key=lambda task: (not task.stage.is_finished(task.folder), not task.path.exists()))
        tasks = [node.tasks[0] for node in self._nodes.values()]
        self._scheduler: Scheduler = (ThisMachine if site.scheduler == "local" else BatchQueue)(site, tasks)

    def description(self) -> str:
        graph, scripts = [], []
        for node in self._nodes.values():
            task = node.tasks[0]
            marks = [f"shared by {len(node.tasks)} runs"] * (len(node.tasks) > 1)
            if task.stage.is_finished(task.folder):
                marks.append("finished")
            else:
                marks.append(f"{task.resources.ranks} ranks × {task.resources.cores} cores")
                scripts.append(f"\n# ==== {node.name} ====\n{self._scheduler.script(task)}")
            graph.append(
                f"{node.name} ← {', '.join(need.name for need in node.needs) or 'input'} ({'; '.join(marks)})\n"
            )
        return "".join(graph + scripts)

    def run(self) -> None:
        """Fills in each run's `result` or `failure`."""
        import parsl

        with contextlib.ExitStack() as stack:
            for run in self._runs:
                assert run.plan is not None
                stack.enter_context(locked(run.folder.path))
                adopt(run.folder, run.plan)
            stack.enter_context(self._control.catching_signals())
            config = parsl.Config(
                executors=[parsl.ThreadPoolExecutor(max_threads=self._site.jobs)],
                run_dir=stack.enter_context(tempfile.TemporaryDirectory()),
                usage_tracking=0,
                initialize_logging=False,
                strategy="none",
            )
            kernel = stack.enter_context(parsl.DataFlowKernel(config))
            app, futures = parsl.python_app(_complete, data_flow_kernel=kernel), dict[Node, Any]()
            for node in self._nodes.values():
                futures[node] = app(self, node, *(futures[need] for need in node.needs))
            while not all(future.done() for future in futures.values()):
                time.sleep(0.1)
            for run in self._runs:
                assert run.plan is not None
                failures = (self._nodes[stage.label].failure for stage in run.plan.stages)
                run.failure = next((failure for failure in failures if failure), None)
                run.result = None if run.failure else publish(run.folder, run.plan)

    def complete(self, node: Node) -> None:
        task, *others = node.tasks
        if self._scheduler.is_alive(task):
            self._reporter.note(f"{node.name}: its job is still running; waiting for it")
            self._wait(task)
        setbacks, verb = 0, "started"
        while not task.stage.is_finished(task.folder):
            before, status = _progress(task), self._run_once(task, verb)
            verb = "resubmitted"
            if task.stage.is_finished(task.folder):
                self._reporter.note(f"{node.name}: finished")
                break
            # Losing a job to the clock or to a node is no fault of a stage that is getting on.
            setbacks += _progress(task) <= before or status == 1
            if setbacks > self._site.retries or status == InputError.exit_status:
                raise _failure(task, status)
        for other in others:
            if not other.stage.is_finished(other.folder):
                write_bytes(other.stage.output(other.folder), task.stage.output(task.folder).read_bytes())

    def _run_once(self, task: Task, verb: str) -> int | None:
        with self._scheduler.reserved(task) as reservation:
            self._control.stop_if_signalled()
            try:
                shutil.rmtree(task.path / "job", ignore_errors=True)
                (task.path / "job").mkdir(parents=True)
                write_json(task.path / "status.json", {"queued": True}, sync=False)
                self._scheduler.start(task, reservation)
            except OSError as error:
                raise StorageError(f"{task.path}: its job cannot be started: {error.strerror}.") from None
            self._reporter.note(f"{task.stage.label}: {verb} on {task.resources.ranks} ranks")
            self._wait(task)
        return task.exit_status()

    def _wait(self, task: Task) -> None:
        asked_to_stop, next_look = False, 0.0
        while time.monotonic() < next_look or self._scheduler.is_alive(task):
            if time.monotonic() >= next_look:
                next_look = time.monotonic() + self._scheduler.poll_seconds
            if self._control.is_signalled and not asked_to_stop:
                self._scheduler.stop(task)
                asked_to_stop = True
            time.sleep(0.1)
        self._control.stop_if_signalled()


def _complete(pipeline: Pipeline, node: Node, *earlier: None) -> None:
    try:
        pipeline.complete(node)
    except Exception as error:
        node.failure = error
        raise


def _progress(task: Task) -> int:
    record = read_newest(task.stage.output(task.folder))
    if task.stage.kind == "result":
        record = read_newest(task.folder.stage_path(task.stage.label.replace("result", "estimate0")) / "sums.h5")
    return 0 if record is None else record.meta.get("step", record.meta.get("rounds", 0))


def _failure(task: Task, status: int | None) -> SannbfError:
    cause = read_status(task.path).get("cause")
    if cause is None and status in (None, Interrupted.exit_status):
        cause = "its job ended before it saved any work. Raise the stage's `walltime`, or its memory."
    elif cause is None:
        with contextlib.suppress(OSError):
            lines = [
                line for line in (task.path / "stage.log").read_text(errors="replace").splitlines() if line.strip()
            ]
            cause = next((line for line in reversed(lines) if line.startswith("Error")), lines[-1] if lines else None)
        cause = f"exit status {status}: {cause}"
    with contextlib.suppress(StorageError):
        write_json(task.path / "status.json", {"cause": cause}, sync=False)
    kind = InputError if status == InputError.exit_status else SannbfError
    return kind(f"{task.stage.name} failed: {cause} (log: {task.path / 'stage.log'})")
