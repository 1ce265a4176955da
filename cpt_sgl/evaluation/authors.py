"""Results in the format of the CPT authors' code: one <index>.json for each question."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import AliasChoices, BaseModel, ConfigDict, Field, ValidationError

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.answers import plain_number
from cpt_sgl.evaluation.confidence import measure
from cpt_sgl.evaluation.grading import grade_result
from cpt_sgl.evaluation.metrics import Score
from cpt_sgl.records import BranchResult, FinishReason, Graded
from cpt_sgl.text.files import read_text
from cpt_sgl.text.thinking import COMMON_FORMATS, first_shown

CONFIDENCE_WINDOW = 2048
# Such as length, budget_exceeded and round_limit.
_CUT_OFF = re.compile("length|budget|limit|max_|abort|timeout")
# Their GPQA prompt asks for {"answer": "C"} instead of a box.
_CHOICE = r"(?i)(?:answer|option|choice)\W{0,6}(?:is\W{1,4})?([A-D])\b"


class _Completion(BaseModel):
    text: str | None
    reasoning_content: str | None = None
    tokens: int = 0
    finish_reason: str | None = None
    confs: list[float] | None = None
    early_stopped: bool | None = None


class _Latency(BaseModel):
    total_latency_sec: float | None = None


class _Question(BaseModel):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    question_id: str | None = None
    question: str = Field("", validation_alias=AliasChoices("question", "problem"))
    answer: str | None = None
    correct_choice: str | None = None
    completions: list[_Completion] = Field(min_length=1)
    latency_summary_sec: _Latency | None = None


def result_files(folder: Path) -> list[Path]:
    files = [file for file in folder.glob("*.json") if file.stem.isdecimal()]
    return sorted(files, key=lambda file: int(file.stem))


def score_folder(folder: Path) -> Iterator[Score]:
    files = result_files(folder)
    # A model that thinks in some question thinks in all, even where every branch was cut off.
    thinking = any(_thinks(c) for file in files for c in _read(file).completions)
    for file in files:
        question = _read(file)
        gold = (question.correct_choice or question.answer or "").strip()
        is_choice = question.correct_choice is not None
        graded = Graded(
            id=file.stem,
            repeat=0,
            question=question.question,
            gold=plain_number(gold) or None,
            task="choice" if is_choice else "math",
            thinking=thinking,
            branches=[_branch(c, thinking, is_choice) for c in question.completions],
        )
        latency = question.latency_summary_sec
        yield Score.of(grade_result(graded), latency.total_latency_sec if latency else None)


def _read(file: Path) -> _Question:
    try:
        data: Any = json.loads(read_text(file))
        return _Question.model_validate(data)
    except json.JSONDecodeError as error:
        raise CptError(f"{file}, line {error.lineno}: not valid JSON ({error.msg})") from None
    except ValidationError as error:
        first = error.errors()[0]
        raise CptError(f"{file}: {'.'.join(map(str, first['loc']))}: {first['msg']}") from None


def _thinks(completion: _Completion) -> bool:
    return bool(completion.reasoning_content) or "</think>" in (completion.text or "")


def _branch(completion: _Completion, thinking: bool, is_choice: bool) -> BranchResult:
    text = completion.text or ""
    reason: FinishReason = "length" if _CUT_OFF.search(completion.finish_reason or "") else "stop"
    if completion.early_stopped:
        reason = "low_confidence"
    # The thinking was moved to reasoning_content, or the branch ended by itself without any.
    is_split = completion.reasoning_content and completion.reasoning_content not in text
    if thinking and first_shown(text, COMMON_FORMATS) is None and (is_split or reason == "stop"):
        text = f"</think>{text}"
    reply = text.rpartition("</think>")[2]
    if is_choice and "\\boxed" not in reply and (letters := re.findall(_CHOICE, reply)):
        text += f"\\boxed{{{letters[-1]}}}"
    return BranchResult(
        text=text,
        tokens=completion.tokens,
        finish_reason=reason,
        discarded=bool(completion.early_stopped),
        confidence=measure(completion.confs, CONFIDENCE_WINDOW) if completion.confs else None,
    )
