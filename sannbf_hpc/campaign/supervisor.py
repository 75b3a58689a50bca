"""When to save and when to stop, agreed among the ranks; and how progress gets out."""

import _thread
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Protocol

from sannbf_hpc.campaign.rescue import Rescue
from sannbf_hpc.errors import Interrupted
from sannbf_hpc.parallel import World
from sannbf_hpc.solver.listener import Poll, Status
from sannbf_hpc.store.locks import locked

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_GRACE = 2.0  # seconds: a piece that ends within them is worth more than the wall time that it takes
_WALL_TIME = "the time budget"


class Reporter(Protocol):
    def note(self, text: str) -> None: ...

    def update(self, status: Status) -> None: ...


class Silent:
    def note(self, text: str) -> None:
        pass

    def update(self, status: Status) -> None:
        pass


class Supervisor:
    """A signal only sets a flag, which the ranks compare between steps, so all stop at the same one.

    Work that has no steps, and nothing to save, is abandoned at once.
    """

    def __init__(self, world: World, walltime: float | None = None) -> None:
        self._world = world
        self._reason = ""
        self._is_catching = self._may_abandon = False
        self.rescue = Rescue()
        self._last_save = self._last_poll = time.monotonic()
        self._deadline = self._last_save + (walltime or float("inf"))

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        def remember(number: int, frame: object) -> None:
            self._reason = self._reason or signal.Signals(number).name
            if self._may_abandon:
                self._may_abandon = False
                self.stop_if_signalled()

        caught = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
        earlier = [signal.signal(number, remember) for number in caught]
        was_catching = self._is_catching
        self._is_catching = bool(caught)
        try:
            with self.rescue.listening() if caught else nullcontext():
                yield
        finally:
            self._is_catching = was_catching
            for number, handler in zip(caught, earlier, strict=True):
                signal.signal(number, handler)

    @contextmanager
    def abandoning(self, obeys_wall_time: bool) -> Iterator[None]:
        """Raise Interrupted within this rank's work, as soon as a signal comes or the wall time is over."""

        def at_wall_time() -> None:
            self._reason = self._reason or _WALL_TIME
            _thread.interrupt_main(signal.SIGUSR1)

        seconds_left = min(max(self._deadline - time.monotonic(), _GRACE), threading.TIMEOUT_MAX)
        timer = threading.Timer(seconds_left, at_wall_time)
        timer.daemon = True
        try:
            self._may_abandon = True
            self.stop_if_signalled()
            if obeys_wall_time and self._is_catching:
                timer.start()
            yield
        finally:
            self._may_abandon = False
            timer.cancel()

    def poll(self, seconds_between_saves: float) -> Poll:
        """Collective."""
        now = time.monotonic()
        next_poll = now + min(now - self._last_poll, 0.2 * (self._deadline - self._last_save))
        self._last_poll = now
        reason = self._reason or (_WALL_TIME if next_poll > self._deadline else "")
        votes = self._world.gather_objects((now - self._last_save >= seconds_between_saves, reason))
        reason = next((reason for _, reason in votes if reason), "")
        if save := bool(reason) or votes[0][0]:
            self._last_save = now
        return Poll(save, _interruption(reason) if reason else None)

    @property
    def is_signalled(self) -> bool:
        return bool(self._reason)

    @property
    def is_warned_of_time(self) -> bool:
        """Batch scripts have the scheduler send SIGUSR1 shortly before their wall time ends."""
        return self._reason == signal.SIGUSR1.name

    def stop_if_signalled(self) -> None:
        """For work on one rank that has nothing to save."""
        if self._reason:
            raise _interruption(self._reason)


@contextmanager
def holding(world: World, folder: Path) -> Iterator[None]:
    """Rank 0 locks a folder for all."""
    with ExitStack() as stack:
        world.on_rank_zero(lambda: stack.enter_context(locked(folder)))
        yield


def _interruption(reason: str) -> Interrupted:
    return Interrupted(f"Stopped by {reason}, with the work saved. Give the same command again to resume.")
