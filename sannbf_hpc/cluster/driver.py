"""The pipeline of `sannbf submit`: a Parsl graph with one app for each stage.

With a scheduler, or on this machine, each app runs on a thread of the driver and watches a job. No port is opened, and
no job dies with the driver. With a site's own Parsl configuration the apps run on that one's workers.
"""

import concurrent.futures
import contextlib
import tempfile
from concurrent.futures import Future
from functools import partial

from sannbf_hpc.campaign.publish import adopt, publish
from sannbf_hpc.campaign.supervisor import Reporter, Supervisor
from sannbf_hpc.cluster.local import Processes, ThisMachine
from sannbf_hpc.cluster.queue import BatchQueue
from sannbf_hpc.cluster.runs import SubmittedRun
from sannbf_hpc.cluster.site import Site
from sannbf_hpc.cluster.tasks import Task, graph_of
from sannbf_hpc.cluster.watch import Scheduler, Watch
from sannbf_hpc.parallel import World
from sannbf_hpc.store.locks import locked


class Pipeline:
    def __init__(self, runs: list[SubmittedRun], site: Site, reporter: Reporter) -> None:
        self._runs = [run for run in runs if run.plan]
        self._site = site
        self._reporter = reporter
        self._supervisor = Supervisor(World())
        self._nodes = graph_of(self._runs, site)
        tasks = [node.tasks[0] for node in self._nodes.values()]
        self._scheduler: Scheduler = Processes(site)
        if site.is_here:
            self._scheduler = ThisMachine(site, tasks)
        elif site.parsl_config is None:
            self._scheduler = BatchQueue(site, tasks, reporter.note, self._supervisor.stop_if_signalled)

    def description(self) -> str:
        graph = []
        scripts = []
        for node in self._nodes.values():
            task = node.tasks[0]
            marks = [f"shared by {len(node.tasks)} runs"] * (len(node.tasks) > 1)
            if task.is_finished:
                marks.append("finished")
            else:
                marks.append(f"{task.resources.ranks} ranks × {task.resources.cores} cores")
                scripts.append(f"\n# ==== {node.name} ====\n{self._scheduler.script(task)}")
            needs = ", ".join(need.name for need in node.needs) or "input"
            graph.append(f"{node.name} ← {needs} ({'; '.join(marks)})\n")
        return "".join(graph + scripts)

    def run(self) -> None:
        """Fills in each run's `result` or `failure`."""
        import parsl

        from sannbf_hpc.cluster import apps

        own_config = self._site.parsl_config and apps.load_config(self._site.parsl_config)
        with contextlib.ExitStack() as stack:
            for run in self._runs:
                hold(run, stack)
            stack.enter_context(self._supervisor.catching_signals())
            if own_config:
                kernel = stack.enter_context(parsl.load(own_config))
                executors = apps.chosen_executors(kernel, "all")
                site = apps.filling_a_block(self._site, executors)
                self._nodes = graph_of(self._runs, site)
                futures = apps.submit_apps(self._nodes, site, kernel, executors)
                for label, future in futures.items():
                    future.add_done_callback(partial(self._tell_of_end, label))
            else:
                futures = self._watches(stack)
            while concurrent.futures.wait(futures.values(), 0.1).not_done:
                if own_config and self._supervisor.is_signalled:
                    apps.ask_apps_to_stop(self._nodes)
            for run in self._runs:
                settle(run, futures)

    def _tell_of_end(self, label: str, future: Future) -> None:
        if future.exception() is None:
            self._reporter.note(f"{label}: finished")

    def _watches(self, stack: contextlib.ExitStack) -> dict[str, Future]:
        import parsl

        config = parsl.Config(
            executors=[parsl.ThreadPoolExecutor(max_threads=self._site.jobs)],
            run_dir=stack.enter_context(tempfile.TemporaryDirectory()),
            usage_tracking=0,
            initialize_logging=False,
            strategy="none",
        )
        app = parsl.python_app(_complete, data_flow_kernel=stack.enter_context(parsl.DataFlowKernel(config)))
        watch = Watch(self._scheduler, self._site.retries, self._reporter.note, self._supervisor.stop_if_signalled)
        futures: dict[str, Future] = {}
        for label, node in self._nodes.items():
            futures[label] = app(watch, node.tasks, *(futures[need.name] for need in node.needs))
        return futures


def _complete(watch: Watch, tasks: list[Task], *earlier: None) -> None:
    watch.complete(tasks)


def hold(run: SubmittedRun, stack: contextlib.ExitStack) -> None:
    """Lock a run's folder until the stack closes, and make its plan the folder's."""
    assert run.plan is not None
    stack.enter_context(locked(run.folder.path))
    adopt(run.folder, run.plan)


def settle(run: SubmittedRun, futures: dict[str, Future]) -> None:
    """Once its apps are done. The first stage that failed has the cause, and later ones only Parsl's word for it."""
    assert run.plan is not None
    failures = (futures[stage.label].exception() for stage in run.plan.stages)
    run.failure = next(filter(None, failures), None)
    run.result = None if run.failure else publish(run.folder, run.plan)
