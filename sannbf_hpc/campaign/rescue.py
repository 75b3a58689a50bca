"""Saving at once when a launcher is about to kill the ranks.

Open MPI answers SIGTERM with SIGCONT, SIGTERM and SIGKILL within a second or less, which is no time to end a step. A
thread hears those signals while the main one is in a kernel or a collective, and writes the last whole step.
"""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from sannbf_hpc.errors import StorageError

_LAST_WARNINGS = {signal.SIGTERM, signal.SIGCONT}


class Rescue:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._write: Callable[[], None] | None = None

    def hold(self, write: Callable[[], None] | None) -> None:
        """What to do on a signal, from now on. Waits for a write that has begun."""
        with self._lock:
            self._write = write

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Only on the main thread, and while SIGTERM has a handler."""
        heard, told = os.pipe()
        os.set_blocking(told, False)
        earlier_descriptor = signal.set_wakeup_fd(told)
        earlier_handler = signal.signal(signal.SIGCONT, lambda number, frame: None)
        thread = threading.Thread(target=self._listen, args=(heard,), daemon=True)
        thread.start()
        try:
            yield
        finally:
            signal.signal(signal.SIGCONT, earlier_handler)
            signal.set_wakeup_fd(earlier_descriptor)
            os.write(told, b"\0")
            thread.join()
            os.close(told)
            os.close(heard)

    def _listen(self, descriptor: int) -> None:
        while number := os.read(descriptor, 1)[0]:
            with self._lock, suppress(StorageError):
                if number in _LAST_WARNINGS and self._write is not None:
                    write, self._write = self._write, None
                    write()
