"""Pieces of work that the ranks share, that are saved as they end, and that keep to a share of the time budget."""

import math
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

from threadpoolctl import threadpool_limits

from sannbf_hpc.errors import SannbfError
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.parallel import World
from sannbf_hpc.pieces import Allowance, Made, Pieces, Task
from sannbf_hpc.solver.listener import Listener, Pace, Saved, Status

T = TypeVar("T")

_SHARE = 0.25  # of a time budget, by which all the work before the first step has to end
_SHARE_FOR_EXTRAS = 0.1  # the rest is kept for the starts and their fit, which gain more
_LEAST_SECONDS = 10.0  # a small system is prepared in full within so long, and is not worth a doubt about its state


class SharedPieces(Pieces):
    """Those of one `stage`. All ranks make each call.

    Args:
        budget: The seconds of the whole run.
        memory: The bytes that a piece may take.
    """

    def __init__(self, world: World, listener: Listener, stage: str, budget: float, memory: float) -> None:
        super().__init__()
        self.ranks = world.size
        self._world = world
        self._listener = listener
        self._stage = stage
        self._end = max(_SHARE * budget, _LEAST_SECONDS)
        self._end_of_extras = max(_SHARE_FOR_EXTRAS * budget, _LEAST_SECONDS)
        self._memory = memory
        self._pace = Pace()
        self._seconds_of_earlier_jobs = 0.0
        self._key = ""

    @property
    def seconds(self) -> float:
        """That the stage has taken, over all of its jobs."""
        return self._seconds_of_earlier_jobs + self._pace.seconds

    def belong_to(self, hamiltonian: Hamiltonian) -> None:
        """Later pieces are of use only with these integrals, which have to be held beside them."""
        self._key = f"{hamiltonian.fingerprint[:10]} "
        self._memory -= 2 * hamiltonian.two_body.nbytes

    def leave_time_for(self, count: int, seconds: float) -> None:
        """End so early that a later stage can make `count` pieces of so many seconds each.

        They get at most half of the time that is left, unless one alone needs more. If none fits, they get nothing.
        """
        left = self._end - self._listener.seconds_spent()
        if seconds < left < math.inf:
            self._end -= seconds * min(math.ceil(count / self.ranks), max(left / 2 // seconds, 1))

    def agreed(self, work: Callable[[], T]) -> T:
        def on_one_thread() -> T:
            with threadpool_limits(1):
                return work()

        return self._world.on_rank_zero(on_one_thread)

    def _make(self, tasks: Mapping[str, Task]) -> None:
        for name in tasks:
            if (saved := self._listener.load_piece(self._stage, self._key + name)) is not None:
                self._made[name] = saved.value
                self._seconds_of_earlier_jobs = max(self._seconds_of_earlier_jobs, saved.seconds)
        missing = [name for name in tasks if name not in self._made]
        for first in range(0, len(missing), self.ranks):
            names = missing[first : first + self.ranks]
            self._listener.update(Status(self._stage, len(self._made), None, None, False, {}, ", ".join(names)))
            outcomes = self._world.one_on_each([partial(self._done, tasks[name]) for name in names])
            for name, outcome in zip(names, outcomes, strict=True):
                if isinstance(outcome, Made):
                    self._made[name] = outcome
                    self._listener.save_piece(self._stage, self._key + name, Saved(outcome, True, self.seconds, 1))
            for outcome in outcomes:
                if isinstance(outcome, SannbfError):
                    raise outcome

    def _done(self, task: Task) -> Made:
        origin = time.monotonic() - self._listener.seconds_spent()
        allowance = Allowance(origin + self._end, origin + self._end_of_extras, self._memory)
        with threadpool_limits(1), self._listener.abandoning():  # one thread gives the same bits on any machine
            return Made(task(allowance), allowance.has_cut)
