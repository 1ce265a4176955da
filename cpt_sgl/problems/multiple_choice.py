"""A row's options, in whichever columns they stand, and its gold beside them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from random import Random

from cpt_sgl.errors import CptError
from cpt_sgl.evaluation.choices import LETTERS, letters_in
from cpt_sgl.evaluation.listings import places_in
from cpt_sgl.problems import names
from cpt_sgl.problems.columns import Cells
from cpt_sgl.problems.golds import Gold, read_gold
from cpt_sgl.problems.meanings import MEANINGS, Choice
from cpt_sgl.problems.options import Options, read_options
from cpt_sgl.problems.rows import key_of
from cpt_sgl.problems.scores import scored_options


def read_choice(
    cells: Cells, question: str, *, has_gold: bool
) -> tuple[Options | None, Gold | None]:
    """Returns the row's options and gold. A letter in the gold follows the options' order."""
    if cells.settings.distractors:
        return _beside_distractors(cells, question)
    if shuffled := _gpqa_options(cells, question):
        return shuffled
    if scored := scored_options(cells):
        listed, letters = scored
        right = Gold(letters, tuple(letters.split(", ")), is_letter=True)
        return _as_in_question(cells, listed, question), right
    options, gold = _options(cells), read_gold(cells) if has_gold else None
    if options is None:
        return options, gold
    options = _as_in_question(cells, options, question)
    is_letter = gold is not None and gold.text not in options.texts and letters_in(gold.text)
    if is_letter and not LETTERS.startswith(options.own_letters):
        raise CptError(
            f"{cells.place}: the question lists the options in another order than the file's "
            "columns, so it is not clear which the answer's letter means." + _remedy(cells)
        )
    return options, gold


def choice_of(cells: Cells, options: Options, gold: Gold) -> Choice:
    """Returns the gold with all that it may mean, of which the whole file settles one."""
    readings = options.readings(gold.text, gold.items)
    if gold.is_letter:
        return Choice(cells.place, gold.text, dict.fromkeys(MEANINGS, readings["letter"]))
    if gold.items:
        return Choice(cells.place, gold.text, readings)
    may_stand_apart = _may_hold_distractors(cells) and options.could_lack(gold.text)
    is_named = any("letter" in key_of(name) for name in cells.columns.used.get("answer", ()))
    shows = "letter" if is_named else options.shown_by(gold.text)
    return Choice(cells.place, gold.text, readings, shows, may_stand_apart)


def _may_hold_distractors(cells: Cells) -> bool:
    """Tells whether the options may be only the wrong ones, as far as the columns' names show."""
    golds = [key_of(name) for name in cells.columns.used.get("answer", ())]
    if any(names.words_of(key) & names.LIKE_INDEX for key in golds):
        return False
    is_one_list = len(cells.columns.used["options"]) == 1
    return not is_one_list or any(key in names.TEXT_ANSWER for key in golds)


def _beside_distractors(cells: Cells, question: str) -> tuple[Options, Gold]:
    """Reads a row under `dataset.distractors`: the gold is added as one more option."""
    wrong = _distractors(cells)
    # As it stands, like the others: a gold's tidier spelling would give it away.
    right = cells.one_text(cells.take_first("answer", cells.columns.answer))
    if right is None or right in wrong:
        cause = "has no answer" if right is None else "has its answer among the options"
        raise CptError(f"{cells.place}: dataset.distractors is set, but this row {cause}")
    options = read_options([right, *wrong], cells, list(cells.columns.used["options"]))
    return _shuffled(cells, options.texts, question)


def _distractors(cells: Cells) -> Sequence[str]:
    keys = [key for _, key, _ in cells.left if names.words_of(key) & names.LIKE_DISTRACTORS]
    if cells.settings.options_column is not None or not keys:
        if (options := _options(cells)) is None:
            raise CptError(
                f"{cells.place}: dataset.distractors is set, but this row has no options"
            )
        return options.texts
    texts: list[str] = []
    for name, value in cells.take("options", keys):
        # A name in the plural is that of a list.
        if key_of(name).endswith("s") or isinstance(value, list):
            texts += read_options(value, cells, [name]).texts
        else:
            texts.append(cells.one_text([(name, value)]) or "")
    return texts


def _shuffled(cells: Cells, texts: Sequence[str], question: str) -> tuple[Options, Gold]:
    """Shuffles options whose first is the right one. A question that lists them keeps its order."""
    options = _as_in_question(cells, Options(texts), question)
    if options.own_letters:
        _check_letter(cells, options.own_letters[0])
        return options, Gold(LETTERS[0], is_letter=True)
    random = Random(f"{cells.settings.shuffle_seed} {question}")
    order = random.sample(range(len(texts)), len(texts))
    return Options([texts[at] for at in order]), Gold(LETTERS[order.index(0)], is_letter=True)


def _options(cells: Cells) -> Options | None:
    settings = cells.settings
    chosen = [key_of(settings.options_column)] if settings.options_column else names.OPTIONS
    if found := cells.take("options", chosen, nested=True):
        return read_options(found[0][1], cells, [found[0][0]])
    pattern = names.ONE_OPTION
    if settings.options_column:
        pattern = re.compile(rf"{re.escape(chosen[0])}_?(?:([a-z])|(\d\d?))")
    marks = {key: m[1] or m[2] for key in cells.keys if (m := pattern.fullmatch(key))}
    keys = sorted(marks.keys() - cells.columns.ignored, key=lambda key: marks[key].zfill(2))
    labels = [marks[key] for key in keys]
    series = (list(LETTERS.lower()), *([str(n) for n in range(first, 27)] for first in (0, 1)))
    if len(keys) < 2 or not any(labels == each[: len(labels)] for each in series):
        return None
    cells.columns.unseen.pop(key_of(settings.options_column or ""), None)
    texts = [cells.one_text(cells.take("options", [key])) for key in keys]
    # A row may have fewer options than the file has columns, or none.
    while texts and texts[-1] is None:
        texts.pop()
    return read_options(texts, cells, keys) if texts else None


def _gpqa_options(cells: Cells, question: str) -> tuple[Options, Gold] | None:
    """Reads GPQA's form, with one column for the right option and three for wrong ones."""
    wrong = [cells.one_text(cells.take("options", [name])) for name in names.WRONG_OPTIONS]
    if not any(wrong):
        return None
    golds = [["correct_answer"], cells.columns.answer[0]]
    right = cells.one_text(cells.take_first("answer", golds))
    texts = [text for text in (right, *wrong) if text]
    if len(texts) < 4:
        raise CptError(f"{cells.place}: one of the four options is empty")
    return _shuffled(cells, texts, question)


def _check_letter(cells: Cells, letter: str) -> None:
    """Raises CptError if another column gives the right option a different letter."""
    for name, value in cells.take("answer", ["answer", *names.LETTER_ANSWER]):
        if (given := letters_in(str(value))) and given != letter:
            raise CptError(
                f"{cells.place}: the question lists the correct answer as {letter}, but {name!r} "
                f"says {given}." + cells.columns.to_ignore([name], repr(name))
            )


def _as_in_question(cells: Cells, options: Options, question: str) -> Options:
    """Gives the options the question's own letters, if it lists the same ones."""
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
    """Advises to leave the file's options out.

    In GPQA's form, the right one's text goes with them.
    """
    columns = list(cells.columns.used["options"])
    if "correct_choice" in cells.keys:
        columns += [
            name
            for name in cells.columns.used.get("answer", ())
            if key_of(name) == "correct_answer"
        ]
    return cells.columns.to_ignore(columns, "the file's options")
