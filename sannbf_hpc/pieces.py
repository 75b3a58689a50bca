"""The work before the first step comes in named pieces, each with an allowance of time and memory."""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")


@dataclass
class Allowance:
    """What one piece may take. By default that is anything.

    Attributes:
        end: On the monotonic clock. Work that goes on until then gives the best that it has.
        end_of_extras: The same for work that can only polish a result.
        memory: Bytes, for its own arrays.
        has_cut: Whether the `end` has cut the work short.
    """

    end: float = math.inf
    end_of_extras: float = math.inf
    memory: float = math.inf
    has_cut: bool = False

    def is_over(self, seconds_needed: float = 0.0) -> bool:
        """Return whether the work has to stop, and remember it."""
        self.has_cut |= time.monotonic() + seconds_needed > self.end
        return self.has_cut

    def part(self, share: float) -> "Allowance":
        """Return one for this share of the time that is left."""
        now = time.monotonic()
        return Allowance(now + share * (self.end - now), self.end_of_extras, self.memory)

    def has_time_to_spare(self, seconds_needed: float = 0.0) -> bool:
        return time.monotonic() + seconds_needed <= self.end_of_extras


UNLIMITED = Allowance()
Task = Callable[[Allowance], Any]


class Made(NamedTuple):
    """A piece's value, and whether the time ran out before it was whole."""

    value: Any
    is_cut_short: bool = False


class Pieces:
    """Does each task here and in full. `solver/sharing.py` deals them to `ranks`, and saves them as they end."""

    ranks = 1

    def __init__(self) -> None:
        self._made: dict[str, Made] = {}

    def made(self, tasks: Mapping[str, Task]) -> list[Any]:
        """Return the values of tasks that do not depend on each other. A name that has been made is not made again."""
        self._make({name: task for name, task in tasks.items() if name not in self._made})
        return [self._made[name].value for name in tasks]

    def is_cut_short(self, *names: str) -> bool:
        """Whether the time ran out in one of these pieces, or without names in any."""
        return any(self._made[name].is_cut_short for name in names or self._made)

    def whole_in_a_row(self, names: Iterable[str]) -> int:
        """Return how many of these pieces come before the first that was cut short."""
        return len(list(takewhile(lambda name: not self.is_cut_short(name), names)))

    def agreed(self, work: Callable[[], T]) -> T:
        """Return the value of work that is too quick to be saved, the same on every rank."""
        return work()

    def _make(self, tasks: Mapping[str, Task]) -> None:
        self._made |= {name: Made(task(UNLIMITED)) for name, task in tasks.items()}
