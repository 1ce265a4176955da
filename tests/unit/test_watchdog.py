"""What the project's pytest settings do to a test that hangs."""

import subprocess
import sys

import pytest

HANGS = """
import threading

def wait_in_a_second_thread():
    threading.Event().wait()

def test_hangs():
    thread = threading.Thread(target=wait_in_a_second_thread)
    thread.start()
    thread.join()
"""


@pytest.mark.slow
def test_a_test_that_hangs_prints_every_stack_and_fails(pytestconfig, tmp_path):
    assert 0 < float(pytestconfig.getini("faulthandler_timeout")) <= 600
    (tmp_path / "test_it.py").write_text(HANGS)
    options = ["-c", pytestconfig.inipath, "-n1", "-o", "faulthandler_timeout=0.5"]
    command = [sys.executable, "-m", "pytest", *options, "-p", "no:cacheprovider", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 1
    assert "in wait_in_a_second_thread" in done.stderr
    assert "in test_hangs" in done.stderr
    assert "1 failed" in done.stdout
