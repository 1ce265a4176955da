"""The default parser, on replies in the shapes that SmolLM3 writes."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cpt_sgl.blackboard.parsers import read_notes
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.prompts import Prompts

TAGS = Prompts().reply_tags
WARNING = "Counting x = 0 twice adds (0, 0) to both cases."


def read(reply, cut_off=False):
    return [(draft.kind, draft.text) for draft in read_notes("whole", reply, TAGS, cut_off=cut_off)]


@pytest.mark.parametrize(
    "label",
    [
        "- pitfall: ",
        "- **Pitfall:** ",
        "- **Pitfall**: ",
        "- (type=pitfall) ",
        "- (type=insight) pitfall: ",
        "- [pitfall] ",
        "1. Pitfall 2 - ",
        "Potential pitfall: ",
        "### Pitfalls\n- ",
        "- **Pitfall:**\n  ",
    ],
)
def test_a_label_gives_the_kind_and_leaves_the_text(label):
    assert read(f"{label}{WARNING}\n") == [("pitfall", WARNING)]


@pytest.mark.parametrize("text", ["Insight into parity helps.", "Pitfall-free cases are rare."])
def test_a_sentence_that_begins_with_such_a_word_keeps_it(text):
    assert read(f"- {text}") == [("insight", text)]


@pytest.mark.parametrize(
    ("lines", "text"),
    [
        (
            "The roots are\n\\[\nx = a\n- b\n\\]\nfor all y.",
            r"The roots are \[ x = a - b \] for all y.",
        ),
        (
            "It factors:\n\n$$\n(3x + 2y)\n* (4x - 3y)\n$$",
            "It factors: $$ (3x + 2y) * (4x - 3y) $$",
        ),
        ("So $x =\n- 2y$ holds.", "So $x = - 2y$ holds."),
        ("There are two cases:\n  - x = 3k\n  - x = -2k", "There are two cases: x = 3k; x = -2k"),
        ("The sum is\n17 + 4 = 21.", "The sum is 17 + 4 = 21."),
    ],
)
def test_a_note_over_several_lines_stays_one_note(lines, text):
    reply = f"- insight: {lines}\n- pitfall: {WARNING}\n[/BB_WRITE]"
    assert read(reply) == [("insight", text), ("pitfall", WARNING)]


@pytest.mark.parametrize(
    "rest", ["The roots are\n\\[\nx = a\n", "It factors as:\n", "The sum is 1"]
)
def test_a_note_that_was_cut_off_is_dropped(rest):
    assert read(f"- pitfall: {WARNING}\n- insight: {rest}", True) == [("pitfall", WARNING)]


@given(st.integers(0, 120))
def test_wherever_a_reply_is_cut_its_notes_are_whole(end):
    reply = f"- insight: The roots are\n\\[\nx = a\n- b\n\\]\nfor all y.\n- pitfall: {WARNING}\n"
    assert set(read(reply[:end], cut_off=True)) <= set(read(reply))


def test_a_remark_after_the_notes_is_no_part_of_them():
    assert read(f"- pitfall: {WARNING}\n\nThese notes should help.") == [("pitfall", WARNING)]


def test_the_labels_that_stayed_in_real_notes_are_read(real_problems):
    trace = RunReader(real_problems / "smollm3" / "method=cpt").trace("4", 0)
    drafts = [draft for note in trace.notes for draft in read(f"- {note.text}")]
    assert len(drafts) == len(trace.notes)
    assert not any(
        text.lower().lstrip("*").startswith(("insight", "pitfall")) for _, text in drafts
    )
    labelled = sum("pitfall" in note.text[:12].lower() for note in trace.notes)
    assert sum(kind == "pitfall" for kind, _ in drafts) == labelled > 0


@pytest.mark.parametrize(
    ("reply", "texts"),
    [
        ("+ (type=insight) It is odd.\n+ (type=insight) It is 9.", ["It is odd.", "It is 9."]),
        ("- (type=insight) It is odd\n+ (type='insight') It is 9", ["It is odd", "It is 9"]),
        ("+ It is odd\n+ It is 9", ["It is odd", "It is 9"]),
        ("- The count is\n128. That is all.", ["The count is 128. That is all."]),
        (
            "1. The count is\n128. That is all.\n2. It is odd",
            ["The count is 128. That is all.", "It is odd"],
        ),
        ("1. It is odd\n2. It is 9", ["It is odd", "It is 9"]),
        ("- It is x^2 + 3x\n- 4, so it factors.", ["It is x^2 + 3x - 4, so it factors."]),
        ("- It is f(n)\n- n^2 for all n.", ["It is f(n) - n^2 for all n."]),
        ("- It is x^2\n+ 4.", ["It is x^2 + 4."]),
        (
            "- The sum is 12\n- 4 is a divisor\n- n must be odd",
            ["The sum is 12", "4 is a divisor", "n must be odd"],
        ),
        ("- The sum is 12.\n- 4 of them remain.", ["The sum is 12.", "4 of them remain."]),
    ],
)
def test_a_bullet_is_told_from_a_wrapped_line_s_number_or_sign(reply, texts):
    assert [text for _, text in read(reply)] == texts


@pytest.mark.parametrize(
    ("reply", "texts"),
    [
        # Formulas in dollar signs, and prices.
        ("- So $x = y\n- z$ holds", ["So $x = y - z$ holds"]),
        ("- So $x = yes\n- Then $z$ holds", ["So $x = yes", "Then $z$ holds"]),
        ("- So $x = yes\n- Then z$ or $a$ holds", ["So $x = yes - Then z$ or $a$ holds"]),
        ("- So $a$ and $x = yes\n- Then z$ holds", ["So $a$ and $x = yes - Then z$ holds"]),
        ("- So $x$ is big\n- Then z$ holds", ["So $x$ is big", "Then z$ holds"]),
        ("- One costs $3 each\n- Two cost $5", ["One costs $3 each", "Two cost $5"]),
        ("- It costs 3$.\n- Two cost 5$", ["It costs 3$.", "Two cost 5$"]),
        ("- Both $$a$$ and $$b\n- Then c$$", ["Both $$a$$ and $$b - Then c$$"]),
        ("- See \\(a\\) and \\(b\n- Next", []),
        # Nesting takes two more columns.
        ("- First\n - Second", ["First", "Second"]),
        ("- First.\n  - Second", ["First. Second"]),
        ("  - First\n   - Second\n\t- Third", ["First", "Second - Third"]),
        ("- First.\n\n  More words here.", ["First. More words here."]),
        ("- First.\nMore words here.", ["First. More words here."]),
        ("- First.\n\nx = 3\nMore words.", ["First. x = 3 More words."]),
        ("- It equals:\n\nThe sum of both.", ["It equals: The sum of both."]),
        ("- First.\n\n# Summary\nMore words.", ["First."]),
        ("- First\n---\nMore words", ["First"]),
        # Lists within a note.
        ("- insight: Cases:\n- Odd,\n- Even.\n- Zero", ["Cases: Odd; Even. Zero"]),
        ("- insight: Cases:\n  1. Odd\n  2. Even", ["Cases: 1. Odd; 2. Even"]),
        ("- insight: First\n- Second", ["First", "Second"]),
        ("- Cases:\n- Second", ["Second"]),
        # Wrapped lines.
        ("- It is x\n\n- 4 then", ["It is x", "4 then"]),
        ("- It is big\n+ small", ["It is big + small"]),
        ("- It is big\n- 4 then", ["It is big", "4 then"]),
        ("- It is x\n• 4 then", ["It is x", "4 then"]),
        ("3. It is\n4. Next\n4. Again", ["It is", "Next 4. Again"]),
        # Headings.
        ("Insights:\nPlain words.\n\nA remark here.\n\nOne more.", ["Plain words."]),
        ("Insights:\n---\nPlain words.", ["Plain words."]),
        ("Plain words.\n- None.\n- N/A", []),
        ("\n[BB_WRITE]- First.", ["First."]),
    ],
)
def test_where_a_note_ends(reply, texts):
    assert [text for _, text in read(reply)] == texts


@pytest.mark.parametrize(
    ("reply", "notes"),
    [
        (
            "Pitfalls:\n- A\n- B\n- (type=insight) C.\n- D",
            ["pitfall A", "pitfall B", "insight C.", "insight D"],
        ),
        ("- A holds (type=pitfall).", ["pitfall A holds"]),
        ("- (type=lemma) A", ["insight A"]),
        ("- **Pitfall: A** holds", ["pitfall **A** holds"]),
    ],
)
def test_which_kind_a_note_gets(reply, notes):
    assert [" ".join(note) for note in read(reply)] == notes


@pytest.mark.parametrize(
    ("reply", "texts"),
    [
        ("- A.\n- B.\n- C.\n", ["A.", "B.", "C."]),
        ("- A.\n\n- B.", ["A."]),
        ("- A.\n- B\n", ["A."]),
        ("- A.\n- Cases:\n  - Odd.\n", ["A."]),
        ("- A\n[/BB_WRITE] and", ["A"]),
        ("- A\n\nThat is all", ["A"]),
    ],
)
def test_of_a_reply_that_was_cut_off_the_last_note_needs_a_full_stop_and_a_new_line(reply, texts):
    assert [text for _, text in read(reply, cut_off=True)] == texts
