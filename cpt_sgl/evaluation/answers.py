"""Finding the answer in a completion, after the thinking, and the gold in a benchmark's text."""

import re
from decimal import Decimal

from cpt_sgl.evaluation.choices import letters_in
from cpt_sgl.settings import Task
from cpt_sgl.text.thinking import ThinkingFormat, split_completion

_BOX = re.compile(r"\\(?:boxed|fbox|framebox)\s*\{")
_BRACE = re.compile(r"\\.|[{}]", re.DOTALL)
# TeX needs no braces around one token, as in `$\boxed 8$`.
_BARE_BOX = re.compile(
    r"\\boxed(?![A-Za-z])\s*(-?\d+(?:\.\d+)?|[A-Za-z]|\\[A-Za-z]+(?:\{[^{}]*\}|\d)*)"
    r"(?=\s*(?:$|\$|\\[)\]])|[.,;](?:\s|$|\$))"
)
# Text that may join two boxes of one answer, after TeX markup is removed.
_TEX_MARKS = re.compile(r"\\(?:text|q?quad|[()\[\],;! ])|[{}$~\s]")
_AND = re.compile(r"(?:[,;]|[,;]?(?:and|or|&))(?:\\?[A-Za-z]{1,7}(?:_\w)?=)?")
_FENCE = re.compile(r"( *)(`{3,}|~{3,})([^`]*)")
_ANSWER_LINE = re.compile(
    r"(?:(?:the\s+)?(?:final\s+|exact\s+|correct\s+)?answer(?:(?:\s+is)?[*_\s]*[:=\uff1a]|\s+is\s))\s*(.+)",
    re.I,
)
_DELIMITED = re.compile(r"\$+([^$]+)\$+|\\\((.+)\\\)|\\\[(.+)\\\]")
_OPTION = re.compile(r"(?:\\text\w*\{)?\(?[A-Z]\)(?:$|[\s}]|\\ )")
_LONE_OPTION = re.compile(r"\(?[A-Z](?:[).].*)?")
_LONE_VALUE = re.compile(r"(?:-?\d[\d./]*|\$[^$]+\$)\.?")
_RESULT_MARK = re.compile(r"####\s*([^\n#]+)\s*$")


def final_answer(
    completion: str, thinking: bool = False, task: Task = "math", form: ThinkingFormat | None = None
) -> str | None:
    """Returns what the reply's last box holds, or for code, its last fenced block.

    None if the thinking never ends, or the last box or block is missing or cut off.

    `thinking` says that the prompt opened a thinking block, and `form` is the model's format.
    """
    return answer_in(split_completion(completion, thinking, form)[1] or "", task)


def answer_in(reply: str, task: Task) -> str | None:
    if task == "text":
        return reply.strip() or None
    if task == "code":
        return _last_block(reply)
    answer = _last_boxes(reply)
    if answer is not None and task == "choice":
        return letters_in(answer) or answer
    return answer


def answer_line(reply: str, task: Task) -> str | None:
    """Returns the X of a last line such as `Answer: X`, or of a reply that is only X."""
    if task != "code" and (marked := re.search(r"^####\s*([-$\d][^\n#]*)\Z", reply.strip(), re.M)):
        return gold_in(marked[0])
    # Markdown's marks and TeX's delimiters may stand around the label, the answer or both.
    lines = [line.replace("**", "").strip(" \t\r_`#>") for line in reply.splitlines()]
    *_, before, last = ["", "", *filter(None, lines)]
    if task == "choice" and _LONE_OPTION.fullmatch(last) and (not before or len(last) <= 3):
        return letters_in(last)
    if task == "math" and not before and _LONE_VALUE.fullmatch(last):
        return last.strip("$.")
    found = _ANSWER_LINE.fullmatch(last) or _ANSWER_LINE.fullmatch(f"{before} {last}")
    if found is None or task == "code" or (found[0] != last and not before.endswith(":")):
        return None
    answer = found[1].removesuffix(".").strip("_` ")
    if bare := _DELIMITED.fullmatch(answer):
        answer = bare[bare.lastindex or 0].strip()
    return without_option_text(answer, task) or None


def without_option_text(answer: str, task: Task) -> str:
    """Reduces `C) Paris` and `(C) Paris` to `C`, even if the question has no known options."""
    is_option = task == "choice" or _OPTION.match(answer)
    return (letters_in(answer) if is_option else None) or answer


def gold_in(text: str, *, whole: bool = True) -> str:
    """Returns the marked result of a worked solution, or else the text without its dollar signs.

    Without `whole`, as earlier releases read it: repeated boxes and leading zeros are dropped.
    """
    if result := _RESULT_MARK.search(text):
        text = re.sub(r"(?<=\d),(?=\d{3}\b)", "", result[1])
    text = (_last_boxes(text, whole) or text).strip()
    return plain_number(
        bare[1].strip() if (bare := re.fullmatch(r"\$+([^$]+)\$+\.?", text)) else text,
        whole=whole,
    )


def is_prose(gold: str) -> bool:
    """Tells whether a gold is sentences, or so broken that no boxed answer could equal it."""
    words = re.findall(r"(?<![\\\w])[^\W\d_]{2,}", gold)
    is_sentence = len(words) > 8 or (
        len(words) > 2 and re.search(r"\d.*[.!]$|[.!]\s+[A-Z]", gold, re.S)
    )
    return bool(is_sentence) or group_at(gold + "}", 0) != (gold.strip(), len(gold) + 1)


def plain_number(text: str, *, whole: bool = True) -> str:
    """Spells a number in one way: `070`, `70.0`, `+70`, `7.0E+01` and full-width digits become 70.

    With `whole`, `0101` stays: competitions pad to three digits, and more are a string of digits.
    """
    if whole and re.fullmatch(r"0\d{3,}", text):
        return text
    if re.fullmatch(r"[+-]?\d+(?:\.\d+)?(?:E[+-]?\d{1,2}|e[+-]\d\d)?", text):
        text = format(Decimal(text), "f")
    found = re.fullmatch(r"\+?(-?)0*([0-9]+)(?:\.0*)?", text)
    if found is None:
        return text
    sign, digits = found.groups()
    return "0" if digits == "0" else sign + digits


def _last_boxes(text: str, whole: bool = True) -> str | None:
    """Returns the last box, with those before it that only a comma or an `and` parts from it."""
    text = _BARE_BOX.sub(r"\\boxed{\1}", text) if whole else text
    found: list[str] = []
    next_start = len(text)
    for box in reversed(list(_BOX.finditer(text))):
        content, end = group_at(text, box.end())
        if found and not _AND.fullmatch(_TEX_MARKS.sub("", text[end:next_start])):
            break
        if content is None:
            break
        # An empty box only quotes the instruction.
        if content:
            found, next_start = [content, *found], box.start()
    # One answer may be said twice, but the repeats in a list count.
    return ", ".join(found if whole and len(set(found)) > 1 else dict.fromkeys(found)) or None


def group_at(text: str, start: int) -> tuple[str | None, int]:
    """Returns the text from `start` up to the closing brace, and the position after that brace."""
    depth = 1
    for brace in _BRACE.finditer(text, start):
        depth += {"{": 1, "}": -1}.get(brace[0], 0)
        if depth == 0:
            return text[start : brace.start()].strip(), brace.end()
    return None, len(text)


def _last_block(text: str) -> str | None:
    last, opening, lines = None, None, list[str]()
    for line in text.replace("\r\n", "\n").split("\n"):
        fence = _FENCE.fullmatch(line)
        if opening is None:
            opening, lines = fence, []
        elif fence and fence[2].startswith(opening[2]) and not fence[3].strip():
            last, opening = "\n".join(lines), None
        else:
            lines.append(line.removeprefix(opening[1]))
    return None if opening else last or None
