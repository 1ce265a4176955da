"""How notes are read, pooled and listed: our rules and the authors', each alone."""

import pytest

from cpt_sgl.blackboard.parsers import read_notes
from cpt_sgl.prompts import Prompts

TAGS = Prompts().reply_tags


def read(parser, reply, cut_off=False):
    return [f"{d.kind} {d.text}" for d in read_notes(parser, reply, TAGS, cut_off=cut_off)]


@pytest.mark.parametrize(
    ("tag", "kind"),
    [
        ("(type=insight|pitfall)", "insight"),
        ("(type=pitfall | insight):", "pitfall"),
        ("(insight/pitfall)", "insight"),
        ("(type=insight|pitfall) (type=pitfall)", "pitfall"),
        ("(#12, pitfall)", "pitfall"),
    ],
)
def test_a_type_tag_copied_from_the_prompt_is_no_part_of_the_note(tag, kind):
    assert read("tolerant", f"- {tag} f(x) is odd\n") == [f"{kind} f(x) is odd"]


def test_an_old_run_keeps_the_copied_tag():
    assert read("legacy", "- (type=insight|pitfall) a") == ["insight (type=insight|pitfall) a"]


@pytest.mark.parametrize(
    ("reply", "cut_off", "expected"),
    [
        ("- (type=PITFALL) a  b\n-(type=insight|pitfall) c", False, ["pitfall a  b", "insight c"]),
        ("* a\n1. b\n- c\n  goes on\n-3 is a root", False, ["insight c", "insight 3 is a root"]),
        ("- f(x) equals g(x) at (1)", False, ["insight f equals g at (1)"]),
        (
            "- (pitfall) a\n- b (type=pitfall)\n---\n- (type=insight)",
            False,
            ["insight a", "pitfall b"],
        ),
        ("- a\n- whole\nThen", True, ["insight a"]),
        ("- a\n- b[/BB_WRITE]\n- c", True, ["insight a", "insight b"]),
        ("[BB_WRITE] - a\u2028- b", False, ["insight a", "insight b"]),
        ("no bullet", True, []),
    ],
)
def test_the_authors_parser(reply, cut_off, expected):
    assert read("authors", reply, cut_off) == expected
