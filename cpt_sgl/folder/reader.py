"""Reading run folders. Nothing here writes, so a running job is safe to read."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import yaml
from pydantic import ValidationError

from cpt_sgl.errors import CptError
from cpt_sgl.folder.migration import Config, ResultMigration, migrated_config, with_origin
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import FORMAT_VERSION, Problem, PromptTexts, Record, Result, Summary, Trace
from cpt_sgl.settings import Settings

R = TypeVar("R", bound=Record)


class RunReader:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.config_path = path / "config.yaml"
        self.summary_path = path / "summary.json"
        self.results_path = path / "results.jsonl"
        self.problems_path = path / "problems.jsonl"
        # A result while the user's scorer works on it.
        self.held_path = path / ".unscored.json"
        self.prompts_path = path / "prompts.json"

    def exists(self) -> bool:
        return self.config_path.is_file() and self.summary_path.is_file()

    def summary(self) -> Summary:
        summary = self._stored_summary()
        if summary.origin is None and summary.environments:
            return with_origin(summary, self.settings())
        return summary

    def _stored_summary(self) -> Summary:
        data = _read(self.summary_path)
        try:
            version = json.loads(data)["format_version"]
        except (ValueError, KeyError, TypeError):
            raise CptError(f"{self.summary_path} is damaged, or is not a run's summary") from None
        if version != FORMAT_VERSION:
            raise CptError(
                f"{self.path} has format version {version}, and this release reads version "
                f"{FORMAT_VERSION}: upgrade cpt_sgl"
            )
        return _parse(Summary, data, self.summary_path)

    def settings(self) -> Settings:
        return self.config().settings

    def config(self) -> Config:
        self._stored_summary()  # An unknown format is the clearer complaint.
        config = _read(self.config_path)
        try:
            return migrated_config(yaml.safe_load(config))
        except (CptError, yaml.YAMLError) as error:
            raise CptError(f"{self.config_path} is damaged: {error}") from None

    def prompts(self) -> Prompts:
        """Returns the run's prompts. Today's stand in for those that the folder lacks."""
        prompts = Prompts(prompt_set=self.settings().prompt_set)
        if self.prompts_path.exists():
            prompts.texts |= _parse(PromptTexts, _read(self.prompts_path), self.prompts_path).texts
        return prompts

    def results(self) -> Iterator[Result]:
        """Yields the finished results in file order, without a last line that a crash cut short."""
        return (result for _, result in self.located_results())

    def located_results(self) -> Iterator[tuple[int, Result]]:
        """Yields each result with its place in the file, for `result_at`."""
        if not self.results_path.exists():
            return
        with self.results_path.open("rb") as lines:
            for number, line in enumerate(lines, 1):
                if line.strip() and not is_torn(line):
                    yield lines.tell() - len(line), self._result(line, number)

    def result_at(self, offset: int, number: int = 0) -> Result:
        """Reads the result at that place. `number` is that of its line, for an error's message."""
        with self.results_path.open("rb") as lines:
            lines.seek(offset)
            return self._result(lines.readline(), number)

    def _result(self, line: bytes, number: int) -> Result:
        place = f"{self.results_path}, line {number}," if number else self.results_path
        result = _parse(Result, line, place)
        if self._migration.needs_trace(result):
            with suppress(CptError):
                return self._migration.completed(result, self.trace(result.id, result.repeat))
        return result

    @cached_property
    def _migration(self) -> ResultMigration:
        return ResultMigration(self.settings(), self._stored_summary())

    def held_result(self) -> Result:
        return _parse(Result, _read(self.held_path), self.held_path)

    def problems(self) -> list[Problem]:
        lines = _read(self.problems_path).splitlines()
        return [_parse(Problem, line, self.problems_path) for line in lines if line.strip()]

    def trace(self, problem_id: str, repeat: int) -> Trace:
        path = self.trace_path(problem_id, repeat)
        return _parse(Trace, _read(path), path)

    def trace_path(self, problem_id: str, repeat: int) -> Path:
        return self.path / "traces" / f"{file_name(problem_id)}.{repeat}.json"


def is_torn(line: bytes) -> bool:
    """Tells whether a line's write was cut short."""
    if line.endswith(b"\n"):
        return False
    try:
        json.loads(line)
    except ValueError:
        return True
    return False


def file_name(text: str) -> str:
    """Returns a name that is safe on any file system, and differs for different texts."""
    safe = re.sub(r"[^a-z0-9_=,.+-]+", "_", text.lower()).lstrip(".")[:150]
    if safe == text and safe:
        return safe
    return f"{safe}~{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def find_runs(path: Path) -> list[RunReader]:
    """Returns every run at `path` or below it."""
    if not path.is_dir():
        raise CptError(f"{path} is not a folder")
    readers = [RunReader(summary.parent) for summary in sorted(path.rglob("summary.json"))]
    runs = [reader for reader in readers if reader.exists()]
    if not runs:
        raise CptError(f"{path} holds no run: no config.yaml with a summary.json beside it")
    return runs


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    except OSError as error:
        raise CptError(f"cannot read {path}: {error.strerror}") from None


def _parse(kind: type[R], data: bytes, place: object) -> R:
    try:
        return kind.model_validate_json(data.removeprefix(b"\xef\xbb\xbf"))
    except ValidationError as error:
        raise CptError(f"{place} is damaged: {_first_cause(error)}") from None


def _first_cause(error: ValidationError) -> str:
    first = error.errors()[0]
    return f"{'.'.join(map(str, first['loc']))} {first['msg']}".strip()
