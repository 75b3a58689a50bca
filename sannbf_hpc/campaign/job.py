"""What a running stage has at hand: the ranks, the folder, earlier stages' files, and a way to report."""

from __future__ import annotations

import contextlib
import time
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from sannbf_hpc.campaign.control import Control, Reporter, Status
from sannbf_hpc.campaign.defaults import particle_sector
from sannbf_hpc.campaign.plan import Plan, Stage
from sannbf_hpc.errors import InputError, StorageError
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.hamiltonian.sources import ActiveSpace, Source
from sannbf_hpc.parallel import World
from sannbf_hpc.store.files import Record, read_newest, write_json, write_record
from sannbf_hpc.store.folder import RunFolder
from sannbf_hpc.store.records import integrals_from, mps_from, spin_from

if TYPE_CHECKING:
    from torch.nn import Module

    from sannbf_hpc.campaign.problem import Problem


@dataclass
class Job:
    """Only rank 0 touches files, so the others need not see the folder. `source` saves reading the input twice."""

    world: World
    folder: RunFolder
    plan: Plan
    reporter: Reporter
    control: Control
    source: Source | None = None
    module: Module | None = None
    _last_status: float = field(default=0.0, init=False)

    def load(self, stage: Stage) -> Record | None:
        return self.world.on_root(lambda: read_newest(stage.output(self.folder), self.warn))

    def require(self, stage: Stage) -> Record:
        record = self.load(stage)
        if record is None:
            raise InputError(
                f"{stage.output(self.folder)}: missing. Give the `run` or `submit` command again to make it."
            )
        return record

    def save(self, stage: Stage, record: Record, finished: bool, **meta: Any) -> None:
        record.meta.update(meta, finished=finished, ranks=self.world.size)
        repeated = stage.kind in ("pretrain", "optimize", "estimate")
        self.world.on_root(lambda: write_record(stage.output(self.folder), record, keep_previous=repeated))

    def warn(self, text: str) -> None:
        self.reporter.note(f"Warning: {text}")

    def report(self, stage: Stage, status: Status) -> None:
        self.reporter.update(status)
        if time.monotonic() - self._last_status > 1 or status.done == status.total:
            self._last_status = time.monotonic()
            self.write_status(
                stage, step=status.done, steps=status.total, seconds_left=status.seconds_left, **status.figures
            )

    def write_status(self, stage: Stage, **content: Any) -> None:
        """For `sannbf status` to read. Losing it loses nothing."""
        if self.world.is_root:
            with contextlib.suppress(StorageError):
                write_json(self.folder.stage_path(stage.label) / "status.json", content, sync=False)

    @cached_property
    def integrals(self) -> tuple[ActiveSpace, MeanField]:
        return integrals_from(self.require(self.plan["integrals"]))

    def problem(self, stage: Stage) -> Problem:
        from sannbf_hpc.campaign.lower import stored_states
        from sannbf_hpc.campaign.problem import Problem
        from sannbf_hpc.mps.state import MatrixProductState

        settings, mps = stage.settings, None
        device = self.world.claim_device(settings.device_wanted)
        spin = next((spin_from(self.require(earlier)) for earlier in self.plan.of_kind("spin")), None)
        if self.plan.of_kind("dmrg") and (stage.kind == "pretrain" or settings.sampler.restart):
            sector = particle_sector(settings, self.plan.electrons)
            mps = MatrixProductState(sector, mps_from(self.require(self.plan["dmrg"])), device)
        below = [stored_states(self.require(earlier), settings) for earlier in self.plan.of_kind("lower")]
        return Problem(self.world, device, settings, *self.integrals, spin, mps, self.module, *below)


class Pace:
    """The time spent in a stage over all its jobs, and the time left at this job's speed."""

    def __init__(self, seconds_before: float) -> None:
        self._origin = time.monotonic() - seconds_before
        self._first: tuple[int, float] | None = None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._origin

    def seconds_left(self, done: int, total: int) -> float | None:
        # The first step may include compilation, so the clock starts after it.
        first_done, first_seconds = self._first = self._first or (done, self.seconds)
        return (
            max(total - done, 0) * (self.seconds - first_seconds) / (done - first_done) if done > first_done else None
        )
