"""A long call in Python says what it is doing, and a short one says nothing."""

import io
import logging
import sys
import time

import pytest

from distsens.api import notes
from distsens.report.pace import Pace


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def soon(monkeypatch):
    for name in ("QUIET_SECONDS", "REDRAW_SECONDS", "LOG_SECONDS"):
        monkeypatch.setattr(notes, name, 0.01)


def wait_for(text, stream):
    deadline = time.monotonic() + 20
    while text not in stream.getvalue():
        assert time.monotonic() < deadline, stream.getvalue()
        time.sleep(0.01)


def test_a_short_call_is_quiet(capsys):
    with notes.Logged() as observer:
        observer.progress("Pilot", 1, 4)
        time.sleep(0.05)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("kind", [io.StringIO, Terminal])
def test_a_long_call_speaks_even_in_the_middle_of_a_task(soon, monkeypatch, kind):
    monkeypatch.setattr(sys, "stderr", stream := kind())
    with notes.Logged() as observer:
        wait_for("Preparing", stream)
        observer.progress("Pilot", 0, 4)
        observer.progress("Pilot", 1, 4)
        wait_for("Pilot: 1 of 4 tasks, about", stream)
    text = stream.getvalue()
    if kind is Terminal:
        assert "\n" not in text and text.split("\r")[-2].isspace()
    else:
        assert "\r" not in text and text.endswith("left in this stage\n")


def test_the_loggers_level_silences_it(soon, capsys, caplog):
    with caplog.at_level(logging.ERROR, "distsens"), notes.Logged():
        time.sleep(0.1)
    assert capsys.readouterr() == ("", "")


def test_the_time_left_follows_the_pace_and_does_not_grow_during_a_task():
    pace = Pace("Chains")
    pace.advance(0, 8, now=100)
    pace.advance(2, 8, now=120)
    assert pace.sentence(120) == "Chains: 2 of 8 tasks, about 60 s left in this stage"
    assert "about 56 s" in pace.sentence(124)
