"""How the solver is kept, watched and stopped. A run folder listens to it; a caller without one passes nothing."""

import math
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from sannbf_hpc.errors import Interrupted
from sannbf_hpc.parallel import World
from sannbf_hpc.pieces import Made

T = TypeVar("T")


@dataclass(frozen=True)
class Saved(Generic[T]):
    """A stage's work, with the seconds that it has taken over all jobs and the ranks that did it last."""

    value: T
    finished: bool
    seconds: float
    ranks: int


class Status(NamedTuple):
    """A stage's progress, with named `figures` such as the energy.

    `total` is an upper bound where `open_ended`, and None until it is known how many steps a time budget allows.
    A stage that comes in pieces says which it is `doing`.
    """

    stage: str
    done: int
    total: int | None
    seconds_left: float | None
    open_ended: bool
    figures: dict[str, float]
    doing: str = ""


class Poll(NamedTuple):
    """Whether to save now, and what to raise afterwards."""

    save: bool = False
    interruption: Interrupted | None = None

    def obey(self, save: Callable[[], None]) -> None:
        if self.save:
            save()
        if self.interruption:
            raise self.interruption


class Listener:
    """This one keeps the stages' work in memory and never asks to stop. All ranks make each call, in the same order."""

    def __init__(self, kept: Mapping[str, Saved[Any]] | None = None) -> None:
        self._began = time.monotonic()
        self._kept = dict(kept or {})

    def load(self, stage: str) -> Saved[Any] | None:
        """What was saved of a stage, finished or not."""
        return self._kept.get(stage)

    def require(self, stage: str) -> Saved[Any]:
        """The work of an earlier stage."""
        return self._kept[stage]

    def save(self, stage: str, saved: Saved[Any]) -> None:
        self._kept[stage] = saved

    def offer(self, stage: str, saved: Saved[Any]) -> None:
        """Work that could be saved if the job were about to be killed. The caller will not change it."""

    def load_piece(self, stage: str, name: str) -> Saved[Made] | None:
        """What an earlier job has saved of a stage that comes in pieces."""
        return None

    def save_piece(self, stage: str, name: str, saved: Saved[Made]) -> None:
        """It is kept until the stage is saved."""

    def abandoning(self) -> AbstractContextManager[None]:
        """Wraps work on one rank that has nothing to save. Interrupted may be raised anywhere within it."""
        return nullcontext()

    def is_finished(self, stage: str) -> bool:
        return stage in self._kept and self._kept[stage].finished

    @contextmanager
    def running(self, stage: str) -> Iterator[None]:
        """Wraps a stage's work."""
        yield

    @contextmanager
    def scratch(self, stage: str) -> Iterator[Path]:
        """A folder for another program to work in. Only rank 0 asks for it."""
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder)

    def seconds_spent(self) -> float:
        """By the whole run, which counts against `optimizer.minutes`."""
        return time.monotonic() - self._began

    def is_late(self, world: World, deadline: float) -> bool:
        """Whether the whole run has had so many seconds on any rank."""
        return deadline < math.inf and any(world.gather_objects(self.seconds_spent() > deadline))

    def poll(self) -> Poll:
        return Poll()

    def stop_if_asked(self) -> None:
        """Raise Interrupted, from work on rank 0 alone that has nothing to save."""

    def note(self, text: str) -> None:
        """Tell the user."""

    def update(self, status: Status) -> None:
        """Show the progress."""


class Within(Listener):
    """For work inside a stage. It is kept in memory, and stops when the stage's own listener asks for that."""

    def __init__(self, outer: Listener, kept: Mapping[str, Saved[Any]] | None = None) -> None:
        super().__init__(kept)
        self._outer = outer

    def poll(self) -> Poll:
        return self._outer.poll()._replace(save=False)

    def stop_if_asked(self) -> None:
        self._outer.stop_if_asked()

    def abandoning(self) -> AbstractContextManager[None]:
        return self._outer.abandoning()


class Pace:
    """The time spent in a stage over all its jobs, and the time left at this job's speed."""

    def __init__(self, seconds_before: float = 0.0) -> None:
        self._origin = time.monotonic() - seconds_before
        self._first: tuple[int, float] | None = None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._origin

    def seconds_left(self, done: int, total: int) -> float | None:
        # The first step may include compilation, so the clock starts after it.
        self._first = self._first or (done, self.seconds)
        first_done, first_seconds = self._first
        if done <= first_done:
            return None
        return max(total - done, 0) * (self.seconds - first_seconds) / (done - first_done)
