"""Finding the answer in a completion: the last box after the thinking."""

import re

from cpt_sgl.settings import Task
from cpt_sgl.thinking import ThinkingFormat, split_completion

_BOX = re.compile(r"\\(?:boxed|fbox)\s*\{")
_BRACE = re.compile(r"\\.|[{}]", re.DOTALL)
_STYLE = re.compile(r"\\(?:text|textbf|mathrm|mathbf|textrm)\b|[{}$*]")
_LETTER = re.compile(r"\(?([A-Za-z])(?:\s*[).:](?:\s.*)?)?", re.DOTALL)


def final_answer(
    completion: str, thinking: bool = False, task: Task = "math", form: ThinkingFormat | None = None
) -> str | None:
    """None if the thinking never ends, or the last box is missing or cut off.

    `thinking` says that the prompt opened a thinking block, and `form` is the model's format.
    """
    reply = split_completion(completion, thinking, form)[1]
    answer = None if reply is None else _last_box(reply)
    if answer is not None and task == "choice":
        letter = _LETTER.fullmatch(_STYLE.sub("", answer).strip())
        return letter[1].upper() if letter else answer
    return answer


def _last_box(text: str) -> str | None:
    for box in reversed(list(_BOX.finditer(text))):
        content = _group(text, box.end())
        # An empty box only quotes the instruction.
        if content != "":
            return content
    return None


def _group(text: str, start: int) -> str | None:
    depth = 1
    for brace in _BRACE.finditer(text, start):
        depth += {"{": 1, "}": -1}.get(brace[0], 0)
        if depth == 0:
            return text[start : brace.start()].strip()
    return None
