"""The texts of CPT's authors, read from a user's checkout of their repository.

None of them ships with this package, and none of their code is run.
"""

import ast
import hashlib
from pathlib import Path

from cpt_sgl.errors import CptError
from cpt_sgl.prompts.placeholders import check_placeholders, fill
from cpt_sgl.prompts.python_texts import PythonFile
from cpt_sgl.text.files import read_text

REPOSITORY, COMMIT = "github.com/WangXinglin/CPT", "c1e1741"
PROGRAM, BLACKBOARD = "code/qwen/math.py", "code/cpt_core/blackboard.py"
# The files that decide what is sent, with their digests at COMMIT.
DIGESTS = {
    PROGRAM: "d24ad3f7ec690b3b",
    BLACKBOARD: "bf9b17ca6fbd31be",
    "code/cpt_core/qwen_backend.py": "78889e7fd81cab6e",
    "code/cpt_core/qwen_sampling.py": "f3242c2685eff471",
}
# Our placeholders, by the fields of their notes.
NOTE_FIELDS = {"id": "{number}", "type": "{kind}", "text": "{text}"}


def is_checkout(folder: Path) -> bool:
    return any((folder / name).parent.is_dir() for name in DIGESTS)


def changed_files(folder: Path) -> list[str]:
    """Returns the checkout's files that differ from COMMIT, which `method=authors` follows."""

    def digest(path: Path) -> str | None:
        return hashlib.sha256(read_text(path).encode()).hexdigest()[:16] if path.is_file() else None

    return [name for name, known in DIGESTS.items() if digest(folder / name) != known]


def read_checkout(folder: Path) -> dict[str, str]:
    """Returns the authors' texts for math on Qwen3, by the names of our prompts.

    Raises CptError.
    """
    try:
        texts = _texts(PythonFile(folder / PROGRAM), PythonFile(folder / BLACKBOARD))
        for name, text in texts.items():
            if not text.strip():
                raise CptError(f"its text for {name}.txt is empty")
            check_placeholders(name, text, f"its text for {name}.txt")
    except CptError as error:
        raise CptError(
            f"prompts_dir is not the checkout that we can read: {error}. Use commit {COMMIT} of "
            f"{REPOSITORY}."
        ) from None
    return texts


def _texts(program: PythonFile, blackboard: PythonFile) -> dict[str, str]:
    board, note, no_notes = _block(blackboard, "format_blackboard_broadcast_from_items")
    history, *lines = _block(blackboard, "format_history_broadcast")
    if lines != [note, no_notes]:
        raise CptError(f"{blackboard.path} lists the notes of a board and of a history differently")
    if blackboard.constant("BB_PLACEHOLDER") != fill(board, notes=f"{no_notes}\n"):
        raise CptError(f"{blackboard.path}: BB_PLACEHOLDER is not a board without notes")
    distiller, transcript, reply = _extraction(program, history)
    return {
        "answer_math": program.constant("DEFAULT_MATH_PROMPT").strip(),
        "worker": program.constant("WORKER_PROMPT").strip(),
        "board": board,
        "note": note,
        "no_notes": no_notes,
        "distiller": distiller,
        "transcript": transcript,
        "reply": reply,
    }


def _block(file: PythonFile, name: str) -> tuple[str, str, str]:
    """Reads a function that lists notes.

    Returns its block, a note's line and the line for no notes.
    """
    function, lines = file.function(name), list[ast.expr]()
    for node in ast.walk(function):
        match node:
            case ast.Assign(targets=[ast.Name(id="lines")], value=ast.List(elts=first)):
                lines += first
            case ast.Call(func=ast.Attribute(value=ast.Name(id="lines")), args=added):
                lines += added
    match sorted(lines, key=lambda line: line.lineno):
        case [above, no_notes, note, below]:
            block = f"{file.text(above, {})}\n{{notes}}\n{file.text(below, {})}"
            return block, _note_line(file, note), file.text(no_notes, {})
    raise file.unexpected(function, "two tags, a line for no notes and a line for a note")


def _note_line(file: PythonFile, node: ast.expr) -> str:
    match node:
        case ast.BinOp(left=form, op=ast.Mod(), right=ast.Tuple(elts=fields)):
            line = file.text(form, {}).replace("%d", "%s")
            names = [_note_field(file, field) for field in fields]
            if line.count("%") == line.count("%s") == len(names):
                return line % tuple(names)
    raise file.unexpected(node, "a note's line, formatted with %")


def _note_field(file: PythonFile, node: ast.expr) -> str:
    match node:
        case ast.Subscript(slice=ast.Constant(value=str(key))) if key in NOTE_FIELDS:
            return NOTE_FIELDS[key]
    raise file.unexpected(node, "a note's id, type or text")


def _extraction(file: PythonFile, history: str) -> tuple[str, str, str]:
    """Returns the instructions, the request and the frame of the reply."""
    function, turns, stops = file.function("generate_worker_writes"), [], []
    variables = {
        "history_broadcast_text": history,
        "question": "{problem}",
        "assistant_text": "{transcript}",
    }
    for node in ast.walk(function):
        match node:
            case ast.Dict(keys=[ast.Constant("role"), ast.Constant("content")], values=turn):
                turns.append([file.text(value, variables) for value in turn])
            case ast.keyword(arg="stop", value=ast.List(elts=given)):
                stops += [file.text(stop, {}) for stop in given]
    match turns, stops:
        case [["system", distiller], ["user", request], ["assistant", opening]], [stop]:
            if opening == f"{opening.strip()}\n":
                return distiller, request, f"{opening}{{notes}}\n{stop}"
    raise file.unexpected(function, "a system turn, a user turn, an opening line and one stop word")
