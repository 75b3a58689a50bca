"""A campaign as apps in the caller's own Parsl workflow."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import parsl
from parsl.errors import NoDataFlowKernelError

from sannbf_hpc.api import Run
from sannbf_hpc.cluster import apps, runs
from sannbf_hpc.cluster.driver import hold, settle
from sannbf_hpc.cluster.site import site_for_apps
from sannbf_hpc.cluster.tasks import graph_of
from sannbf_hpc.errors import InputError
from sannbf_hpc.settings.files import load_settings
from sannbf_hpc.store.folder import RunFolder

__all__ = ["submit"]


def submit(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str],
    settings: Mapping[str, Any] | None = None,
    executors: str | Sequence[str] = "all",
    resources: Mapping[str, Any] | None = None,
) -> Future[Run]:
    """Run each stage of a campaign as an app of the Parsl configuration that is loaded. The same call resumes it.

    Args:
        path: A campaign file or a bare FCIDUMP.
        out: The run's folder, which the workers must see under the same path.
        settings: Campaign keys, dotted or nested, over those of the file.
        executors: The labels of those that may be used.
        resources: The keys of a site file's `[resources]`, such as `{"ranks": 8}`. By default a stage that samples is
            one process, or fills a block of an MPIExecutor.

    Returns:
        A future of the finished run, which other apps can take as an argument. It holds the SannbfError of a stage
        that fails.

    Raises:
        InputError: No configuration is loaded, or the input, a key or the folder cannot be used. Nothing was submitted.
    """
    try:
        kernel = parsl.dfk()
    except NoDataFlowKernelError:
        raise InputError("`submit` needs a Parsl configuration: call `parsl.load(config)` first.") from None
    chosen = apps.chosen_executors(kernel, executors)
    site = apps.filling_a_block(site_for_apps(resources or {}), chosen)
    folder = RunFolder(Path(out).absolute())
    plan = runs.plan_for_site(load_settings(Path(path), list((settings or {}).items())), folder, site)
    run = runs.SubmittedRun("", folder, plan)
    with contextlib.ExitStack() as stack:
        hold(run, stack)
        futures = apps.submit_apps(graph_of([run], site), site, kernel, chosen)
        lock = stack.pop_all()
    outcome: Future[Run] = Future()
    outcome.set_running_or_notify_cancel()

    def conclude(last: Future) -> None:
        try:
            with lock:
                settle(run, futures)
            if run.failure:
                raise run.failure
            outcome.set_result(Run(folder.path))
        except BaseException as error:
            outcome.set_exception(error)

    # Every other app leads to the result's, so that one ends last.
    futures[plan["result"].label].add_done_callback(conclude)
    return outcome
