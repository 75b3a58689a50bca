"""Work in batches that fit a workspace, which shrinks when a GPU turns out to have less room."""

from collections.abc import Callable
from dataclasses import dataclass

import torch


@dataclass
class Workspace:
    """`size` is the bytes that one call may use for its temporaries."""

    size: int

    def in_batches(self, count: int, each: float, work: Callable[[slice], None], most: int = 2**31) -> None:
        """Do `work` on consecutive parts of `count` items that take `each` bytes.

        A part that runs out of memory is done again in halves, so `work` must write its results last, and hold no
        collective.
        """
        first = 0
        while first < count:
            batch = min(max(1, int(self.size / each)), most, count - first)
            try:
                work(slice(first, first + batch))
                first += batch
            except torch.OutOfMemoryError:
                if batch == 1:
                    raise
                self.size = int(batch // 2 * each)
