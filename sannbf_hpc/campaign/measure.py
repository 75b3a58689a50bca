"""The stages that measure a stored state: pieces of the estimate, and their merging into a result."""

import math
from dataclasses import replace

from sannbf_hpc.campaign.control import Status
from sannbf_hpc.campaign.job import Job, Pace
from sannbf_hpc.campaign.plan import Stage
from sannbf_hpc.campaign.problem import Problem
from sannbf_hpc.campaign.result import compose_result
from sannbf_hpc.estimators.error_bars import recent_energy, weighted_mean
from sannbf_hpc.estimators.summary import Sums
from sannbf_hpc.sampling.whole_space import all_configurations
from sannbf_hpc.store.checkpoints import walkers_from, walkers_record
from sannbf_hpc.store.files import Record
from sannbf_hpc.store.history import step_energies


def estimate_stage(job: Job, stage: Stage, others: Sums | None = None) -> None:
    """One piece. With the sums of the `others`, it samples until they together reach `estimate.error`."""
    problem = job.problem(stage)
    with problem.working():
        _estimate(job, stage, problem, others)


def _estimate(job: Job, stage: Stage, problem: Problem, others: Sums | None) -> None:
    settings, stored = stage.settings, job.require(job.plan[stage.needs[0]])
    state = problem.state(stored.arrays["average"])
    origin = recent_energy(step_energies(stored), problem.mean_field.energy)
    earlier = job.load(stage)
    pace = Pace(earlier.meta["seconds"] if earlier else 0)
    if settings.sampler.method == "exact":
        sums = problem.measurement(state, origin).sum_whole(all_configurations(problem.shape.sector, problem.device))
        job.save(stage, Record({"origin": origin}, sums), True, seconds=pace.seconds)
        return

    measurement, walkers = problem.chain_measurement(
        state, origin, walkers_from(stored, problem.device), stored.meta["effort"]
    )
    done, rounds = 0, math.ceil(settings.estimate.samples / len(walkers.configurations) / settings.estimate.pieces)
    if earlier is not None:
        done, walkers = earlier.meta["rounds"], walkers_from(earlier, problem.device)
        measurement.restore(earlier.arrays)
        job.reporter.note(f"{stage.name}: resuming at round {done}")

    def save(finished: bool) -> None:
        meta, arrays = walkers_record(walkers)
        job.save(
            stage, Record(meta, arrays | measurement.sums()), finished, seconds=pace.seconds, origin=origin, rounds=done
        )

    while True:
        sums = measurement.energy_sums()
        if others is not None or done:
            energy, error = weighted_mean(*(sums[name] + (others[name] if others else 0) for name in ("w_e", "w")))
            if others is not None and settings.estimate.error:
                so_far = done + int(others["samples"][0])
                rounds = done + max(
                    0, math.ceil(so_far * ((math.hypot(error, problem.rounding) / settings.estimate.error) ** 2 - 1))
                )
            figures = {"energy": origin + energy, "error": error}
            job.report(stage, Status(stage.name, done, rounds, pace.seconds_left(done, rounds), False, figures))
        if done >= rounds:
            return save(True)
        walkers, done = measurement.round(walkers, done, problem.stream(stage.name, done)), done + 1
        due, interruption = job.control.poll(settings.checkpoint.seconds)
        if due:
            save(False)
        if interruption:
            raise interruption


def result_stage(job: Job, stage: Stage) -> None:
    pieces = [job.require(job.plan[name]) for name in stage.needs]
    if stage.settings.estimate.error is not None and stage.settings.sampler.method != "exact":
        first = job.plan[stage.needs[0]]
        last = replace(first, name="estimate0", label=first.label.replace(first.name, "estimate0"))
        estimate_stage(job, last, _merged(pieces))
        pieces.append(job.require(last))
    problem = job.problem(stage)
    record = job.world.on_root(lambda: compose_result(job, problem, pieces, _merged(pieces)))
    job.save(stage, record, True)


def _merged(pieces: list[Record]) -> Sums:
    """Chain i of every piece starts from the same walker, so their sums count as one chain's."""
    first, *rest = (piece.arrays for piece in pieces)
    return {name: sum((arrays[name] for arrays in rest), first[name]) for name in first if name != "walkers"}
