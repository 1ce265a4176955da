"""Which unit tests run which line of the package. It is also the pytest plugin that finds out."""

import json
import os
import subprocess
import sys
from collections.abc import Generator
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import pytest
from coverage import Coverage, CoverageData

FOLDER = "CPT_REACH_FOLDER"


@dataclass(frozen=True)
class Reach:
    data: CoverageData
    seconds: dict[str, float]

    @staticmethod
    def measure(package: Path, folder: Path) -> "Reach":
        """Runs the unit tests once."""
        folder = (folder / "reach").resolve()
        folder.mkdir(parents=True, exist_ok=True)
        for file in folder.iterdir():
            file.unlink()
        options = ["-q", "-n2", "--dist=load", "-p", __name__, "tests/unit"]
        environment = os.environ | {FOLDER: str(folder), "COVERAGE_SOURCE": str(package)}
        if subprocess.run([sys.executable, "-m", "pytest", *options], env=environment).returncode:
            sys.exit("the unit tests fail without any fault")
        data, seconds = CoverageData(no_disk=True), dict[str, float]()
        for file in folder.glob("*.coverage"):
            (part := CoverageData(file)).read()
            data.update(part)
            seconds |= json.loads(file.with_suffix(".json").read_text())
        return Reach(data, seconds)

    def tests_for(self, path: Path, line: int) -> dict[str, float]:
        """Returns the tests that run the line with their seconds, the quickest first.

        A line that no test runs, such as a constant, gets the tests of its whole file.
        """
        by_line = self.data.contexts_by_lineno(str(path.resolve()))
        tests = set(by_line.get(line, ())) & self.seconds.keys()
        tests = tests or {test for own in by_line.values() for test in own} & self.seconds.keys()
        ordered = sorted(tests, key=lambda test: (self.seconds[test], test))
        return {test: self.seconds[test] for test in ordered}


class _Recorder:
    def __init__(self, file: Path) -> None:
        self._file, self._seconds = file, dict[str, float]()
        source = [os.environ["COVERAGE_SOURCE"]]
        self._coverage = Coverage(str(file.with_suffix(".coverage")), source=source)
        self._coverage.start()

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item: pytest.Item) -> Generator[None, object, object]:
        self._coverage.switch_context(item.nodeid)
        started = perf_counter()
        outcome = yield
        self._seconds[item.nodeid] = perf_counter() - started
        return outcome

    def pytest_sessionfinish(self) -> None:
        self._coverage.stop()
        self._coverage.save()
        self._file.with_suffix(".json").write_text(json.dumps(self._seconds))


def pytest_configure(config: Any) -> None:
    if hasattr(config, "workerinput"):
        config.pluginmanager.register(_Recorder(Path(os.environ[FOLDER], str(os.getpid()))))
