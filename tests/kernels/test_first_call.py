import io
import logging
import signal
import sys

import pytest
from numba.core import caching as numba_caching
from numba.core import codegen
from rich.console import Console
from rich.progress import Progress

from tensorvine.kernels.cpu import notices
from tests.kernels.test_compiling import doubling_kernel


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def _new_process(monkeypatch, tmp_path):
    monkeypatch.setattr(numba_caching.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(notices, "_said", set())


def test_compiling_is_logged_once_and_loading_is_not(caplog):
    caplog.set_level(logging.INFO, "tensorvine")
    assert [doubling_kernel()(2), doubling_kernel()(2.5)] == [4, 5]
    notices._said.clear()
    assert doubling_kernel()(2) == 4
    assert caplog.record_tuples == [("tensorvine", logging.INFO, notices._COMPILING)]


@pytest.mark.parametrize(
    ("stderr", "log", "level", "times"),
    [
        (Terminal, None, logging.WARNING, 1),
        (Terminal, "stderr", logging.WARNING, 1),
        (Terminal, "stderr", logging.INFO, 1),
        (Terminal, "file", logging.INFO, 1),
        (io.StringIO, None, logging.WARNING, 0),
        (io.StringIO, "stderr", logging.INFO, 1),
    ],
)
def test_the_notice_is_never_shown_twice(monkeypatch, caplog, stderr, log, level, times):
    caplog.set_level(level)
    streams = {"stderr": stderr(), "file": io.StringIO()}
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", streams["stderr"])
        patch.setattr(
            logging.root, "handlers", [logging.StreamHandler(streams[log])] if log else []
        )
        notices.announce_compiling()
    assert streams["stderr"].getvalue().count("compiling") == times
    assert streams["file"].getvalue().count("compiling") == (log == "file")


def test_the_notice_goes_above_a_progress_bar(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with Progress(console=Console(stderr=True, soft_wrap=True)) as progress:
        progress.add_task("parsing")
        notices.announce_compiling()
    before, after = terminal.getvalue().split(f"tensorvine: {notices._COMPILING}\n")
    assert before.endswith("\x1b[2K")  # The bar is erased, and then drawn again.
    assert "parsing" in after


def test_ctrl_c_inside_a_finaliser_is_not_lost(monkeypatch):
    class Interrupting:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def finalize(library):
        Interrupting()
        real_finalize(library)

    real_finalize, double = codegen.CPUCodeLibrary.finalize, doubling_kernel()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch:
            patch.setattr(codegen.CPUCodeLibrary, "finalize", finalize)
            with pytest.raises(KeyboardInterrupt):
                double(2)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert not double.signatures
    assert double(2) == 4
