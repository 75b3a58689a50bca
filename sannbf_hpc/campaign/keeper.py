"""A run folder as the solver's listener: it keeps each stage's work, shows the progress, and asks to stop."""

import contextlib
import shutil
import time
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sannbf_hpc.campaign.continuation import changed_tuning, predecessor
from sannbf_hpc.campaign.plan import Plan, PlannedStage
from sannbf_hpc.campaign.status import read_status
from sannbf_hpc.campaign.supervisor import Reporter, Supervisor, holding
from sannbf_hpc.errors import InputError, Interrupted, SannbfError, StorageError
from sannbf_hpc.parallel import World
from sannbf_hpc.pieces import Made
from sannbf_hpc.settings.keys import Role, with_values
from sannbf_hpc.solver.listener import Listener, Poll, Saved, Status
from sannbf_hpc.solver.stages import Conclude, Train
from sannbf_hpc.store.files import Record, read_newest, write_json, write_record
from sannbf_hpc.store.folder import RunFolder
from sannbf_hpc.store.pieces import piece_as_record, piece_in
from sannbf_hpc.store.results import outcome_record
from sannbf_hpc.store.stages import saved_from, stage_record, stamped


class Keeper(Listener):
    """Only rank 0 touches files, so the others need not see the folder. `began` is when this command did."""

    def __init__(
        self, world: World, folder: RunFolder, plan: Plan, reporter: Reporter, supervisor: Supervisor, began: float
    ) -> None:
        super().__init__()
        self._world = world
        self._folder = folder
        self._plan = plan
        self._reporter = reporter
        self._supervisor = supervisor
        self._began = began
        self._last_status = 0.0
        self._has_saved = False
        self._with_new_pieces: set[str] = set()
        self._seconds_of_earlier_jobs: dict[str, float] = {}

    def is_finished(self, stage: str) -> bool:
        def stored() -> dict[str, Any] | None:
            record = self._read(self._plan[stage])
            return record and {name: record.meta.get(name, 0) for name in ("finished", "seconds")}

        meta = self._world.on_rank_zero(stored)
        if meta:
            self._seconds_of_earlier_jobs[stage] = meta["seconds"]
        return bool(meta and meta["finished"])

    def load(self, stage: str) -> Saved[Any] | None:
        planned = self._plan[stage]
        is_training = isinstance(planned.work, Train)

        def read() -> Record | None:
            return self._read(planned) or (predecessor(self._folder, planned) if is_training else None)

        record = self._world.on_rank_zero(read)
        if record is None:
            return None
        self._seconds_of_earlier_jobs[stage] = record.meta["seconds"]
        if is_training:
            changes = changed_tuning(record, planned) | {"ranks": (record.meta["ranks"], self._world.size)}
            told = ", ".join(f"{key} {old} → {new}" for key, (old, new) in changes.items() if old != new)
            self.note(f"{stage}: resuming at step {record.meta['step']}" + (told and f", chains kept, with {told}"))
        return saved_from(planned.work, record)

    def require(self, stage: str) -> Saved[Any]:
        if stage not in self._kept:
            planned = self._plan[stage]
            record = self._world.on_rank_zero(lambda: self._read(planned))
            if record is None:
                path = planned.output(self._folder)
                raise InputError(f"{path}: missing. Give the `run` or `submit` command again to make it.")
            self._kept[stage] = saved_from(planned.work, record)
        return self._kept[stage]

    def save(self, stage: str, saved: Saved[Any]) -> None:
        self._supervisor.rescue.hold(None)
        self._kept.pop(stage, None)
        self._world.on_rank_zero(lambda: self._write(self._plan[stage], saved))
        self._has_saved = True
        if self._world.is_rank_zero:
            shutil.rmtree(self._plan[stage].pieces(self._folder), ignore_errors=True)

    def load_piece(self, stage: str, name: str) -> Saved[Made] | None:
        path = self._plan[stage].pieces(self._folder) / f"{name}.h5"
        record = self._world.on_rank_zero(lambda: read_newest(path, lambda text: self.note(f"Warning: {text}")))
        if record is None:
            return None
        self._seconds_of_earlier_jobs[stage] = max(self._seconds_of_earlier_jobs.get(stage, 0), record.meta["seconds"])
        return piece_in(record)

    def save_piece(self, stage: str, name: str, saved: Saved[Made]) -> None:
        path = self._plan[stage].pieces(self._folder) / f"{name}.h5"
        self._world.on_rank_zero(lambda: write_record(path, piece_as_record(saved)))
        self._with_new_pieces.add(stage)
        self._has_saved = True

    def abandoning(self) -> contextlib.AbstractContextManager[None]:
        """The wall time spares a job's first piece, since the run would else never get past a long one."""
        return self._supervisor.abandoning(obeys_wall_time=self._has_saved)

    def offer(self, stage: str, saved: Saved[Any]) -> None:
        if self._world.is_rank_zero:
            self._supervisor.rescue.hold(lambda: self._write(self._plan[stage], saved))

    @contextlib.contextmanager
    def running(self, stage: str) -> Iterator[None]:
        """Holds the stage's lock. A failure is left in its status.json."""
        path = self._folder.stage_path(self._plan[stage].label)
        with holding(self._world, path):
            had_no_time = read_status(path).get("had_no_time", False)
            self._write_status(stage)
            try:
                yield
            except Interrupted:
                cause = self._plan[stage].work.if_too_long
                if (
                    cause
                    and stage not in self._with_new_pieces
                    and any(self._world.gather_objects(self._supervisor.is_warned_of_time))
                ):
                    self._give_up_unless_first(stage, cause, had_no_time)
                raise
            except Exception as error:
                is_foreseen = isinstance(error, SannbfError)
                cause = str(error) if is_foreseen else traceback.format_exception_only(error)[-1].strip()
                self._write_status(stage, cause=cause)
                log = path / "stage.log"
                with contextlib.suppress(OSError):
                    if self._world.is_rank_zero and not log.exists():  # a submitted job has its whole output there
                        log.write_text(f"Error: {cause}\n" if is_foreseen else traceback.format_exc())
                raise
            finally:
                self._supervisor.rescue.hold(None)

    def _give_up_unless_first(self, stage: str, cause: str, had_no_time: bool) -> None:
        """A stage without checkpoints that has outlasted a whole job would be requeued for ever."""
        if not self._world.on_rank_zero(lambda: had_no_time):
            return self._write_status(stage, had_no_time=True)
        self._write_status(stage, cause=cause, had_no_time=True)
        raise SannbfError(cause) from None

    @contextlib.contextmanager
    def scratch(self, stage: str) -> Iterator[Path]:
        yield self._folder.stage_path(self._plan[stage].label)

    def seconds_spent(self) -> float:
        return super().seconds_spent() + sum(self._seconds_of_earlier_jobs.values())

    def poll(self) -> Poll:
        return self._supervisor.poll(self._plan.stages[-1].settings.checkpoint.seconds)

    def stop_if_asked(self) -> None:
        self._supervisor.stop_if_signalled()

    def note(self, text: str) -> None:
        self._reporter.note(text)

    def update(self, status: Status) -> None:
        self._reporter.update(status)
        if time.monotonic() - self._last_status > 1 or status.done == status.total or status.doing:
            self._last_status = time.monotonic()
            counts = {"step": status.done, "steps": status.total, "seconds_left": status.seconds_left}
            self._write_status(status.stage, **counts, **status.figures)

    def _read(self, stage: PlannedStage) -> Record | None:
        return read_newest(stage.output(self._folder), lambda text: self.note(f"Warning: {text}"))

    def _write(self, stage: PlannedStage, saved: Saved[Any]) -> None:
        write_record(stage.output(self._folder), self._record(stage, saved), keep_previous=stage.work.samples)

    def _record(self, stage: PlannedStage, saved: Saved[Any]) -> Record:
        if isinstance(stage.work, Conclude):
            settings = with_values(stage.settings, {"stage": self._plan.settings.stage})
            return stamped(outcome_record(saved.value, settings, stage.choices), saved)
        record = stage_record(stage.work, saved)
        if isinstance(stage.work, Train):
            record.meta.update(tuning=stage.settings.chosen(Role.TRAINING), seed=stage.choices.seed)
        return record

    def _write_status(self, stage: str, **content: Any) -> None:
        """For `sannbf status` to read. Losing it loses nothing."""
        if self._world.is_rank_zero:
            with contextlib.suppress(StorageError):
                write_json(self._folder.stage_path(self._plan[stage].label) / "status.json", content, sync=False)
