"""A row's options, in whichever columns they stand, and its gold beside them."""

from dataclasses import replace
from random import Random

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.choices import letters_in
from cpt_sgl.problems import advice, names
from cpt_sgl.problems.columns import Cells
from cpt_sgl.problems.golds import Gold, read_gold
from cpt_sgl.problems.listings import places_in
from cpt_sgl.problems.options import LETTERS, Options
from cpt_sgl.problems.rows import key_of
from cpt_sgl.problems.scores import scored_options


def read_choice(
    cells: Cells, question: str, *, has_gold: bool
) -> tuple[Options | None, Gold | None]:
    """A letter that the gold names is that of the options' order in the file."""
    settings = cells.columns.settings
    if shuffled := _shuffled_options(cells, question):
        return shuffled
    if settings.infer_shapes and settings.infer_columns and (scored := scored_options(cells)):
        return _as_in_question(cells, scored[0], question), Gold(
            scored[1], tuple(scored[1].split(", "))
        )
    options, gold = _options(cells), read_gold(cells) if has_gold else None
    if options is None or not settings.infer_shapes:
        return options, gold
    options = _as_in_question(cells, options, question)
    is_letter = gold is not None and gold.text not in options.texts and letters_in(gold.text)
    if is_letter and not LETTERS.startswith(options.own_letters):
        raise CptError(
            f"{cells.place}: the question lists the options in another order than the file's "
            "columns, so it is not clear which the answer's letter means." + _remedy(cells)
        )
    return options, gold


def _options(cells: Cells) -> Options | None:
    settings = cells.columns.settings
    if settings.options_column is None and not settings.infer_columns:
        return None
    chosen = [key_of(settings.options_column)] if settings.options_column else names.OPTIONS
    if found := cells.take("options", chosen, nested=True):
        return cells.options(found[0][1], [found[0][0]])
    marks = {key: m[1] or m[2] for key in cells.keys if (m := names.ONE_OPTION.fullmatch(key))}
    keys = sorted(marks.keys() - cells.columns.ignored, key=lambda key: marks[key].zfill(2))
    labels = [marks[key] for key in keys]
    series = (list(LETTERS.lower()), *([str(n) for n in range(first, 27)] for first in (0, 1)))
    if len(keys) < 2 or not any(labels == each[: len(labels)] for each in series):
        return None
    texts = [cells.one_text(cells.take("options", [key])) for key in keys]
    # A row may have fewer options than the file has columns, or none.
    while texts and texts[-1] is None:
        texts.pop()
    return cells.options(texts, keys) if texts else None


def _shuffled_options(cells: Cells, question: str) -> tuple[Options, Gold] | None:
    """GPQA's form, in which the right option always comes first."""
    wrong = [cells.one_text(cells.take("options", [name])) for name in names.WRONG_OPTIONS]
    if not any(wrong):
        return None
    right = cells.one_text(
        cells.take("answer", ["correct_answer"]) or cells.take("answer", cells.columns.answer[0])
    )
    texts = [text for text in (right, *wrong) if text]
    if len(texts) < 4:
        raise CptError(f"{cells.place}: one of the four options is empty")
    settings = cells.columns.settings
    if settings.infer_shapes:
        options = _as_in_question(cells, Options(texts), question)
        if options.own_letters:
            _check_letter(cells, options.own_letters[0])
            return options, Gold(LETTERS[0])
    order = Random(f"{settings.shuffle_seed} {question}").sample(range(4), 4)
    return Options([texts[index] for index in order]), Gold(LETTERS[order.index(0)])


def _check_letter(cells: Cells, letter: str) -> None:
    """Against a column that gives the right option's letter too."""
    for name, value in cells.take("answer", ["answer", *names.ANSWER[2]]):
        if (given := letters_in(str(value))) and given != letter:
            raise CptError(
                f"{cells.place}: the question lists the correct answer as {letter}, but {name!r} "
                f"says {given}." + advice.to_ignore(cells.columns.settings, [name], repr(name))
            )


def _as_in_question(cells: Cells, options: Options, question: str) -> Options:
    """With the question's own letters, if it lists the same options."""
    places = places_in(question, options.texts)
    found = [LETTERS[place] for place in places if place is not None]
    if len(found) == len(places):
        return replace(options, own_letters="".join(found))
    if len(found) > 1 and 2 * len(found) >= len(places):
        raise CptError(
            f"{cells.place}: the question lists options too, and not the same." + _remedy(cells)
        )
    return options


def _remedy(cells: Cells) -> str:
    """With GPQA's wrong options goes the right one's text, which is no letter."""
    columns = list(cells.columns.used["options"])
    if "correct_choice" in cells.keys:
        columns += [
            name
            for name in cells.columns.used.get("answer", ())
            if key_of(name) == "correct_answer"
        ]
    return advice.to_ignore(cells.columns.settings, columns, "the file's options")
