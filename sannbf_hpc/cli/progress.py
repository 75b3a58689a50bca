"""Progress on standard error: a bar on a terminal, plain lines in a log file."""

import contextlib
import datetime
import sys
import threading
import time
from collections.abc import Iterator

from sannbf_hpc.campaign.supervisor import Reporter, Silent
from sannbf_hpc.solver.listener import Status

_FORMATS = {
    "energy": "E {:.5f}",
    "error": "± {:.5f}",
    "variance": "var {:.2g}",
    "fidelity": "fidelity {:.4f}",
    "acceptance": "acc {:.0%}",
}
_SECONDS_BETWEEN_LINES = 10
_SHORT_PIECE = 2  # seconds: one that ends within them gets no line


def time_left(seconds: float | None) -> str:
    return "" if seconds is None else str(datetime.timedelta(seconds=round(seconds)))


def _figures(status: Status) -> str:
    parts = [_FORMATS[name].format(value) for name, value in status.figures.items()]
    if status.seconds_left is not None:
        parts.append(f"{'≤' * status.open_ended}{time_left(status.seconds_left)} left")
    return "  ".join(parts) or status.doing


class Lines:
    def __init__(self) -> None:
        self._stage, self._last = "", 0.0
        self._waiting: threading.Timer | None = None

    def note(self, text: str) -> None:
        self._drop_waiting_line()
        with contextlib.suppress(OSError):  # a full disk or a closed pipe must not end the run
            print(text + "\n", end="", file=sys.stderr, flush=True)  # in one piece, since threads share it

    def update(self, status: Status) -> None:
        now = time.monotonic()
        self._drop_waiting_line()
        if status.doing:
            self._waiting = threading.Timer(_SHORT_PIECE, self.note, [f"{status.stage}: {status.doing}…"])
            self._waiting.daemon = True
            self._waiting.start()
        elif status.stage != self._stage or status.done == status.total or now - self._last > _SECONDS_BETWEEN_LINES:
            self._stage, self._last = status.stage, now
            self.note(f"{status.stage} {status.done}/{status.total or '?'}  {_figures(status)}")

    def _drop_waiting_line(self) -> None:
        if self._waiting is not None:
            self._waiting.cancel()


class Bar:
    def __init__(self) -> None:
        from rich import console, progress

        self.display = progress.Progress(
            "{task.description}",
            progress.BarColumn(bar_width=None),
            progress.MofNCompleteColumn(),
            "{task.fields[figures]}",
            console=console.Console(stderr=True),
            refresh_per_second=2,
            transient=True,
        )
        self._task = self.display.add_task("", visible=False, figures="")

    def note(self, text: str) -> None:
        self.display.console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def update(self, status: Status) -> None:
        shown = {
            "description": status.stage,
            "completed": status.done,
            "total": status.total,
            "figures": _figures(status),
        }
        self.display.update(self._task, visible=True, **shown)  # type: ignore[arg-type]


@contextlib.contextmanager
def reporting(speaks: bool = True) -> Iterator[Reporter]:
    if speaks and sys.stderr.isatty():
        bar = Bar()
        with bar.display:
            yield bar
    else:
        yield Lines() if speaks else Silent()
