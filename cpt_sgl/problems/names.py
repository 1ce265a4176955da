"""What columns are called. Within a tuple of tuples, an earlier group of names wins."""

import re

QUESTION = (
    ("question", "problem"),
    ("question_content", "question_text", "problem_text", "problem_statement", "question.stem"),
    ("prompt", "messages", "query", "instruction"),
    ("input",),
)
LETTER_ANSWER = (
    *("answer_key", "correct_choice", "correct_option", "answer_letter", "gt", "gt_answer"),
)
SOLUTION = ("solution", "solutions", "worked_solution")
ANSWER = (
    ("answer", "correct_answer"),
    ("final_answer", "ground_truth", "gold", "gold_answer", "expected_answer", "reference_answer"),
    (
        *("short_answer", "numeric_answer", "numerical_answer", "true_answer", "right_answer"),
        *("correct_answers", "correct_options", "correct_choices", "final_answers"),
    ),
    LETTER_ANSWER,
    ("answers", "answer_number", "target", "correct", "label"),
    ("answer_index", "answer_idx", "gold_index", "correct_index", "cop"),
    SOLUTION,
)
# A list in one of these holds several answers, in no order. Any other list is one answer.
SEVERAL_ANSWERS = ("final_answer", "final_answers", "answers", "correct_answers", "solutions")
# These usually hold the right answer itself, and not its place among the options.
TEXT_ANSWER = ("correct_answer", "right_answer", "true_answer")
ID = (("id",), ("question_id",), ("problem_idx",), ("record_id",))
# These columns make a problem's task `code`.
LIVECODEBENCH = {"question_content", "starter_code"}
# Parts of the question, which stand before and after it.
BEFORE = (
    *("context", "background", "passage", "article", "paragraph", "story", "scenario", "premise"),
    *("body", "table", "stem"),
)
AFTER = {
    "input": "{}",
    "hint": "Hint: {}",
    "unit": "Unit of the answer: {}",
    "starter_code": "Complete this starter code:\n```python\n{}\n```",
}
OPTIONS = ("options", "choices", "answer_choices", "answer_options", "candidates", "endings")
SCORED_OPTIONS = (
    *("target_scores", "option_scores", "choice_scores", "answer_scores", "mc1_targets"),
    "multiple_choice_targets",
)
# A list with a score for each option.
SCORES = ("multiple_choice_scores", "scores", "labels", "label", "answer", "target", "correct")
# GPQA's.
WRONG_OPTIONS = ("incorrect_answer_1", "incorrect_answer_2", "incorrect_answer_3")
# One option to a column: A, option_b, choice3, opd.
ONE_OPTION = re.compile(
    r"(?:(?:options?|choices?|opt|op|answer|ans|ending)_?([a-z]|\d\d?)|([a-z]))"
)

# Words in the names of other columns that may matter.
LIKE_QUESTION = {"question", "subquestion", "problem", "prompt", "query", "instruction", *BEFORE}
LIKE_OPTIONS = {"option", "options", "choice", "choices", "distractor", "distractors", "incorrect"}
LIKE_DISTRACTORS = {"distractor", "distractors", "incorrect", "wrong"}
LIKE_INDEX = {"index", "idx", "cop", "label", "key", "letter"}
LIKE_ANSWER = {"answer", "answers", "ans", "solution", "gold", "truth", "target", "result", "key"}
# A text in such a column is about the answer or the file, and no part of the problem.
LIKE_EXPLANATION = {
    *("solutions", "explanation", "rationale", "reasoning", "cot", "analysis", "proof", "steps"),
    *("response", "responses", "completion", "completions", "generation", "generations", "output"),
    *("feedback", "comment", "comments", "license", "citation", "test", "tests"),
}
LIKE_REMARK = {"note", "notes", "remark", "remarks", "error", "errata"}
PICTURES = {"image", "images", "img", "picture", "figure", "diagram", "audio", "video"}
# A column with one of these words only says something about the problem.
ABOUT = {
    *("id", "idx", "uid", "index", "no", "num", "number", "name", "title", "url", "source", "type"),
    *("category", "topic", "subject", "level", "difficulty", "year", "date", "format", "is", "has"),
    *("length", "len", "tokens", "count", "valid", "writer", "author", "language", "tags", "hash"),
}


def words_of(key: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", key))
