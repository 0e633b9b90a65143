import io
import sys
import threading
from types import SimpleNamespace

import pytest

from spsel._utils import progress
from spsel._utils.compiling import Program
from spsel._utils.progress import stage


class Screen(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.isatty, self._changed = lambda: terminal, threading.Condition()

    def write(self, text):
        with self._changed:
            super().write(text)
            self._changed.notify_all()

    def comes_to_show(self, text):
        with self._changed:
            return self._changed.wait_for(lambda: text in self.getvalue(), 60)


@pytest.fixture
def screen(monkeypatch):
    def attach(terminal=False):
        monkeypatch.setattr(sys, "stderr", Screen(terminal))
        return sys.stderr

    monkeypatch.setattr(progress, "_DELAY", 0.01)
    monkeypatch.setattr(progress, "_TICK", 0.01)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    return attach


def test_the_time_left_leaves_compilation_out(screen, monkeypatch):
    shown, clock = screen(), SimpleNamespace(now=0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    with stage("fitting", progress=True), stage("sampling", 400) as bar:
        with stage("compiling"):
            clock.now += 60
        clock.now += 30
        bar.update(100)
        assert shown.comes_to_show("[01:30] fitting: sampling 25%, about 01:30 left")
        bar.total = 20_100
        assert shown.comes_to_show("about 1:40:00 left")
    *_, last, blank, end = shown.getvalue().split("\r")
    assert blank.isspace() and len(blank) >= len(last.rstrip()) and end == ""


def test_compilation_is_named_while_it_runs(screen):
    shown, seen = screen(terminal=True), []
    with stage("sampling", 10, None):
        Program(lambda: seen.append(shown.comes_to_show("sampling: compiling")))()
    assert seen == [True]


@pytest.mark.parametrize(("terminal", "asked"), [(False, None), (True, False)])
def test_it_is_silent_in_a_pipe_or_when_told(terminal, asked, screen):
    screen(terminal)
    threads = threading.active_count()
    with stage("sampling", 10, asked):
        assert threading.active_count() == threads


def test_a_failure_closes_the_line(screen):
    screen()
    threads = threading.active_count()
    with pytest.raises(KeyboardInterrupt), stage("sampling", 10, True):
        raise KeyboardInterrupt
    with stage("next"):
        assert threading.active_count() == threads
