"""One line that says which stage a fit is in, and how long that will still take."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

from tqdm import tqdm

_DELAY = 1.0  # seconds before a line that nobody asked for appears
_TICK = 0.2  # seconds between two drawings of the line


@dataclass
class Stage:
    """A part of the work, of which ``done`` of ``total`` steps are done.

    The caller may raise ``total`` when more work turns out to be needed.
    """

    label: str
    total: int | None = None
    done: int = 0
    # When it began, by `time.monotonic`, plus the time of any finished stages within it.
    began: float = 0.0
    _spent: float = 0.0  # seconds from ``began`` to the last update

    def update(self, count: int) -> None:
        """Record that ``count`` more steps are done."""
        self.done += count
        self._spent = time.monotonic() - self.began

    def __str__(self) -> str:
        """Return the label, with the share done and the time left once those are known."""
        if not self.total or not self.done:
            return self.label
        left = self._spent * max(self.total / self.done - 1, 0)
        share = min(self.done / self.total, 1)
        return f"{self.label} {share:.0%}, about {tqdm.format_interval(left)} left"


_OPEN: ContextVar[list[Stage] | None] = ContextVar("stages", default=None)


def is_wanted(progress: bool | None) -> bool:
    """Whether to show progress: as the user says, or else on a terminal or in a notebook."""
    if progress is not None:
        return progress
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextlib.contextmanager
def stage(label: str, total: int | None = None, progress: bool | None = False) -> Iterator[Stage]:
    """Mark a part of the work, of ``total`` steps, for as long as the block runs.

    It yields the `Stage`, whose ``update`` counts the steps. The stage joins the line of progress
    if one is open. Otherwise ``progress`` says whether to open one: None does so on a terminal or
    in a notebook, after a short delay.
    """
    began = time.monotonic()
    part = Stage(label, total, began=began)
    stages = _OPEN.get()
    with contextlib.ExitStack() as stack:
        if stages is None and is_wanted(progress):
            stages = stack.enter_context(_line(0 if progress else _DELAY))
        if stages is None:
            yield part
            return
        stages.append(part)
        try:
            yield part
        finally:
            stages.pop()
            if stages:  # time in an inner stage, such as compiling, is not the outer one's pace
                stages[-1].began += time.monotonic() - began


@contextlib.contextmanager
def _line(delay: float) -> Iterator[list[Stage]]:
    """Show the list of open stages that is yielded, from ``delay`` seconds on.

    A thread draws the line, since the fit's own thread is silent while XLA compiles or runs.
    """
    stages: list[Stage] = []
    over = threading.Event()
    began = time.monotonic()

    def draw() -> None:
        """Redraw the line on standard error until the block is over, and then erase it."""
        if over.wait(delay or _TICK / 20):
            return
        with contextlib.suppress(OSError, ValueError, AttributeError):  # no stream, or a closed one
            show = tqdm.status_printer(sys.stderr)
            while not over.is_set():
                elapsed = tqdm.format_interval(time.monotonic() - began)
                show(f"[{elapsed}] " + ": ".join(map(str, stages[:])))
                over.wait(_TICK)
            show("")
            print(end="\r", file=sys.stderr, flush=True)

    token = _OPEN.set(stages)
    thread = threading.Thread(target=draw, daemon=True)
    thread.start()
    try:
        yield stages
    finally:
        over.set()
        thread.join()
        _OPEN.reset(token)
