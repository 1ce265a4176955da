"""Writing a run folder, so that a crash at any moment loses no finished result.

A result exists once its line in results.jsonl is whole. Every other file is replaced atomically,
and a trace is written before the line that refers to it.
"""

import json
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Self

import yaml

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.scorer import Scorer
from cpt_sgl.folder.lock import check_held, locked
from cpt_sgl.folder.reader import RunReader, is_torn
from cpt_sgl.records import Problem, PromptTexts, Record, Result, Summary, Trace
from cpt_sgl.settings import Settings


class RunFolder(RunReader):
    """Holds the folder's lock while open."""

    def __enter__(self) -> Self:
        self._stack = ExitStack()
        with self._writing():
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = self._stack.enter_context(locked(self.path))
        if self.held_path.exists():
            with self._stack:
                self._add_the_held()
                self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_error: object) -> None:
        self._stack.close()

    def earlier_summary(self) -> Summary | None:
        """Raises CptError if writing here would overwrite files that are not a run's."""
        if self.summary_path.exists():
            return self.summary()
        for path in (self.config_path, self.results_path, self.problems_path, self.prompts_path):
            if path.exists():
                raise CptError(
                    f"{self.path} holds {path.name} and is not a run folder (it has no "
                    "summary.json): choose another output_dir"
                )
        return None

    def write_setup(self, settings: Settings, prompts: dict[str, str]) -> None:
        """Records how the next results are made."""
        config = settings.model_dump(mode="json")
        config["server"]["api_key"] = None
        self._replace(self.config_path, [yaml.safe_dump(config, sort_keys=False).encode()])
        texts = PromptTexts(texts=prompts).model_dump_json(indent=2)
        self._replace(self.prompts_path, [texts.encode(), b"\n"])

    def write_plan(self, problems: Sequence[Problem], summary: Summary) -> None:
        self.write_summary(summary)
        self._replace(self.problems_path, map(_line, problems))
        self._mend_last_line()

    def add(self, result: Result, trace: Trace) -> None:
        self._replace(self.trace_path(result.id, result.repeat), [_line(trace)])
        self._append(result)

    def add_scored(self, result: Result, trace: Trace, scorer: Scorer) -> Result:
        """Saves the result before the scorer sees it, which may hang, crash or be interrupted."""
        self._replace(self.trace_path(result.id, result.repeat), [_line(trace)])
        result = scorer.unscored(result)
        self._replace(self.held_path, [_line(result)])
        try:
            result = scorer.scored(result)
        finally:
            self._append(result)
            self.held_path.unlink()
        return result

    def _add_the_held(self) -> None:
        held = self.held_result()
        self._mend_last_line()
        if all((each.id, each.repeat) != (held.id, held.repeat) for each in self.results()):
            self._append(held)
        self.held_path.unlink()

    def _append(self, result: Result) -> None:
        with self._writing(), self.results_path.open("ab") as file:
            file.write(_line(result))
            file.flush()
            os.fsync(file.fileno())

    def write_summary(self, summary: Summary) -> None:
        self._replace(self.summary_path, [summary.model_dump_json(indent=2).encode(), b"\n"])

    def write_programs(self) -> None:
        """Writes code_outputs.json for LiveCodeBench.

        A kept branch without a program gets an empty one.
        """
        programs = defaultdict(list)
        for result in self.results():
            if result.task == "code":
                kept = [branch for branch in result.branches if not branch.discarded]
                programs[result.id].append((result.repeat, [b.answer or "" for b in kept]))
        entries = [
            {"question_id": name, "code_list": [code for _, each in sorted(own) for code in each]}
            for name, own in programs.items()
        ]
        self._replace(self.path / "code_outputs.json", [json.dumps(entries, indent=1).encode()])

    def rewrite_results(self, results: Iterable[Result]) -> None:
        self._replace(self.results_path, map(_line, results))

    def _mend_last_line(self) -> None:
        if not self.results_path.exists():
            return
        with self._writing(), self.results_path.open("rb+") as file:
            last = b"\n"
            for line in file:
                last = line
            if is_torn(last):
                file.truncate(file.tell() - len(last))
            elif not last.endswith(b"\n"):
                file.write(b"\n")

    def _replace(self, path: Path, parts: Iterable[bytes]) -> None:
        check_held(self._lock)
        draft = self.path / ".draft"
        with self._writing():
            try:
                path.parent.mkdir(exist_ok=True)
                with draft.open("wb") as file:
                    file.writelines(parts)
                    file.flush()
                    os.fsync(file.fileno())
                check_held(self._lock)
                draft.replace(path)
            finally:
                with suppress(OSError):
                    draft.unlink()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise CptError(
                f"cannot write to {self.path}: {error.strerror}. Finished results are kept, and "
                "the same command continues from them."
            ) from None


def _line(record: Record) -> bytes:
    return record.model_dump_json().encode() + b"\n"
