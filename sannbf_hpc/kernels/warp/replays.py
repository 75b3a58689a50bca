"""Work that repeats with the same launches, recorded once as a CUDA graph.

The kernels of a Metropolis move take a card far less time than Python needs to launch them.
"""

from collections.abc import Callable
from functools import cache

import torch

_FEWEST_REPEATS = 4  # a recording takes about as long as two


class Replays:
    def __init__(self, device: torch.device) -> None:
        self._stream = torch.cuda.Stream(device) if device.type == "cuda" else None
        self._last: torch.cuda.CUDAGraph | None = None

    def repeat(self, work: Callable[[], None], count: int, is_replayable: bool) -> None:
        """Do `work` so many times. If it `is_replayable`, it waits for no result, and counts only on the device."""
        if self._stream is None or not is_replayable or count < _FEWEST_REPEATS:
            for _ in range(count):
                work()
            return
        work()  # loads the kernels and fills the caches, which a recording must not do
        graph = torch.cuda.CUDAGraph()
        # `torch.cuda.graph` would wait for the card and free all cached memory. The last graph hands its own on.
        with torch.cuda.stream(self._stream):
            graph.capture_begin(self._last.pool() if self._last else None, capture_error_mode="thread_local")
            try:
                work()
            finally:
                graph.capture_end()
        self._last = graph
        for _ in range(count - 1):
            graph.replay()


@cache
def replays_on(device: torch.device) -> Replays:
    """One for the process, since a graph that the garbage collector destroyed would spoil a recording."""
    return Replays(device)
