"""The stages that change the network: pretraining and optimization."""

from dataclasses import replace
from typing import Any

import numpy as np

from sannbf_hpc.campaign.control import Status
from sannbf_hpc.campaign.job import Job, Pace
from sannbf_hpc.campaign.plan import TUNING, Stage
from sannbf_hpc.campaign.problem import Problem
from sannbf_hpc.errors import DivergedError, InputError
from sannbf_hpc.optimize.objectives import Infidelity
from sannbf_hpc.optimize.pretraining import assess_fit
from sannbf_hpc.optimize.step import Optimization, Progress, StepRecord
from sannbf_hpc.optimize.stopping import stop_reason
from sannbf_hpc.store.checkpoints import progress_from, progress_record, walkers_from
from sannbf_hpc.store.files import Record, read_newest

_LENGTH = ("optimizer.steps", "optimizer.max_steps", "optimizer.tolerance")


def train_stage(job: Job, stage: Stage) -> None:
    problem = job.problem(stage)
    with problem.working():
        _train(job, stage, problem)


def _train(job: Job, stage: Stage, problem: Problem) -> None:
    options = stage.settings.optimizer
    target = problem.mps if stage.kind == "pretrain" else None
    optimization = problem.optimization(stage.name, Infidelity(job.world, target) if target else None)
    progress, history = _resumed(job, stage, problem) or (_begun(job, stage, problem, optimization), [])
    pace, total = Pace(history[-1][-1] if history else 0), options.max_steps if options.steps is None else options.steps

    def save(reason: str | None, **more: Any) -> None:
        record = progress_record(progress, history, stop_reason=reason or "unfinished", backend=problem.backend, **more)
        identity = {"fingerprint": problem.space.hamiltonian.fingerprint, "seed": stage.settings.seed}
        job.save(
            stage, record, reason is not None, seconds=pace.seconds, tuning=stage.settings.chosen(*TUNING), **identity
        )

    while (reason := stop_reason(options, history)) is None:
        try:
            progress, row = optimization.step(progress)
        except DivergedError:
            save(None)
            raise
        history.append((*row, pace.seconds))
        recent = StepRecord(*np.mean(history[-max(1, min(50, progress.step // 10)) :], axis=0)[:-1].tolist())
        figures = {"energy": recent.energy, "variance": recent.variance}
        figures = {"fidelity": 1 / (1 + recent.variance)} if target else figures
        seconds_left, figures["acceptance"] = pace.seconds_left(progress.step, total), recent.acceptance
        job.report(stage, Status(stage.name, progress.step, total, seconds_left, options.steps is None, figures))
        due, interruption = job.control.poll(stage.settings.checkpoint.seconds)
        if due:
            save(None)
        if interruption:
            raise interruption

    if target:
        states = progress.state.with_parameters(progress.average), problem.first_state()
        fit = assess_fit(replace(optimization, objective=problem.energy), target, *states)
        job.reporter.note(
            f"Pretrained: fidelity {fit['fidelity']:.4f} ± {fit['fidelity_error']:.4f}, energy {fit['energy']:.4f} ± "
            f"{fit['energy_error']:.4f} (before: {fit['start_energy']:.4f} ± {fit['start_energy_error']:.4f})"
        )
        save(reason, fit=fit)
    else:
        overlaps = problem.overlaps(progress.state.with_parameters(progress.average), progress.walkers)
        save(reason, **({"overlaps": overlaps} if overlaps else {}))
        job.reporter.note(f"{stage.name}: stopped at step {progress.step} ({reason})")


def _begun(job: Job, stage: Stage, problem: Problem, optimization: Optimization) -> Progress:
    earlier = job.plan[stage.needs[0]]
    if earlier.kind not in ("pretrain", "optimize"):
        return optimization.begin(problem.first_state(), None)
    record = job.require(earlier)
    state = problem.widened_state(record.arrays["average"], record.meta["hidden"])
    return optimization.begin(state, problem.fitted(walkers_from(record, problem.device)))


def _resumed(job: Job, stage: Stage, problem: Problem) -> tuple[Progress, list[tuple[float, ...]]] | None:
    record = job.load(stage) or job.world.on_root(lambda: _predecessor(job, stage))
    if record is None:
        return None
    if record.meta["fingerprint"] != problem.space.hamiltonian.fingerprint:
        raise InputError(
            f"{stage.output(job.folder).parent}: its checkpoint is of other integrals than the run's hamiltonian.h5. "
            "It is left as it was. Restore that file, or start again with another --out."
        )
    progress, history = progress_from(record, problem.state(record.arrays["parameters"]))
    changes = _changes(record, stage) | ({"ranks": (record.meta["ranks"], job.world.size)})
    told = [f"{key} {old} → {new}" for key, (old, new) in changes.items() if old != new]
    job.reporter.note(
        f"{stage.name}: resuming at step {progress.step}" + (f", chains kept, with {', '.join(told)}" if told else "")
    )
    return replace(progress, walkers=problem.fitted(progress.walkers)), history


def _changes(record: Record, stage: Stage) -> dict[str, tuple[Any, Any]]:
    old = record.meta["tuning"]
    new = {
        key: list(value) if isinstance(value, tuple) else value for key, value in stage.settings.chosen(*TUNING).items()
    }
    pairs = {key: (old.get(key, "default"), new.get(key, "default")) for key in sorted(old | new)}
    return {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}


def _predecessor(job: Job, stage: Stage) -> Record | None:
    """The furthest checkpoint of the same state under other tuning, if the present settings would go on from it.

    A finished one serves only where more steps are asked for; other changes make the stage run again.
    """
    output, options, usable = stage.output(job.folder), stage.settings.optimizer, []
    for folder in sorted(output.parent.parent.glob(stage.label.rpartition("-")[0] + "-*")):
        record = read_newest(folder / output.name)
        if record is not None:
            step, changes = record.meta["step"], _changes(record, stage).keys()
            same_tuning = changes <= set(_LENGTH)
            if options.steps is None:
                fits = step <= options.max_steps and (not record.meta["finished"] or bool(changes & set(_LENGTH)))
            else:
                fits = step < options.steps or (step == options.steps and same_tuning)
            usable += [(step, same_tuning, record)] if fits else []
    return max(usable, key=lambda entry: entry[:2])[2] if usable else None
