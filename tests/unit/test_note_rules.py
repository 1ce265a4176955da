"""How notes are read, pooled and listed: our rules and the authors', each alone."""

import math
import re

import numpy as np
import pytest

from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.blackboard.parsers import read_notes
from cpt_sgl.blackboard.pool import Pool
from cpt_sgl.prompts import Prompts
from cpt_sgl.records import pooled_notes
from experiments.support.workload import unrelated_vectors
from tests.support.scripted import Model, settings_for, solve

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
    assert read("whole", f"- {tag} f(x) is odd\n") == [f"{kind} f(x) is odd"]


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


def at_angles(**degrees):
    """Notes are similar at 0.75 if they are at most 41° apart."""

    def embed(texts):
        angles = [math.radians(degrees[text]) for text in texts]
        return np.array([[math.cos(a), math.sin(a)] for a in angles], dtype=np.float32)

    return embed


def filled(pool, *replies):
    """Each reply in a step of its own. Gives the texts that the pool shows."""
    for step, texts in enumerate(replies):
        pool.admit([(0, Draft("insight", text)) for text in texts], step)
    assert pooled_notes(pool.notes) == [pool.notes[index] for index in pool.shown]
    return [pool.notes[index].text for index in pool.shown]


def test_substrings_merge_whatever_their_markup():
    replies = ([r"so $x\,= \boxed{2}$ holds"], ["x = \uff12", "x = 3", "x = 3 or 4"])
    merging = Pool(unrelated_vectors, 0.75, substrings="last")
    assert filled(merging, *replies) == [replies[0][0], "x = 3"]
    assert len(filled(Pool(unrelated_vectors, 0.75), *replies)) == 4


def test_of_one_reply_s_notes_that_differ_in_markup_the_shortest_stands_first():
    pool = Pool(unrelated_vectors, 0.75, substrings="last")
    assert filled(pool, ["$a$", "b", "$$", "a"], ["$b$"]) == ["a", "b", "$b$"]
    assert [(n.text, n.merged_into) for n in pool.notes[:3]] == [
        ("a", None),
        ("$a$", 0),
        ("b", None),
    ]


def test_a_substring_that_contradicts_is_kept():
    pool = Pool(unrelated_vectors, 0.75, keep_new_facts=True, substrings="last")
    assert filled(pool, ["x = 1", "x = 12", "so x = 1"]) == ["x = 1", "x = 12"]


@pytest.mark.parametrize(
    ("substrings", "shown"), [("last", ["abc", "ab"]), ("first", ["ab", "xyz"])]
)
def test_whether_a_similar_twin_or_a_substring_goes_first(substrings, shown):
    pool = Pool(at_angles(abc=0, xyz=90, ab=80), 0.75, substrings=substrings, keep_shorter=True)
    assert filled(pool, ["abc", "xyz", "ab"]) == shown


@pytest.mark.parametrize("in_one_step", [True, False])
def test_a_shorter_twin_takes_the_place_and_later_notes_are_compared_with_it(in_one_step):
    embed = at_angles(longest=0, other=180, short=35, equal=70, distant=-20)
    texts = ["longest", "other", "short", "equal", "distant"]
    replies = [texts] if in_one_step else [[text] for text in texts]
    pool = Pool(embed, 0.75, keep_shorter=True)
    assert filled(pool, *replies) == ["short", "other", "distant"]
    assert [note.merged_into for note in pool.notes] == [None, None, 0, 0, None]
    assert filled(Pool(embed, 0.75), *replies) == ["longest", "other", "equal"]


SHORT = ("branches=1", "max_tokens=40", "method.step_tokens=10")
SAID = [["wordy", "apart"], ["terse_too", "apartment", "curt", "Apart"], []]
SAID_AT = {"wordy": 0, "terse_too": 10, "curt": 20, "apart": 90, "apartment": 180, "Apart": 95}


def test_the_yardstick_deduplicates_a_branch_s_earlier_notes():
    model = Model(["a" * 99], lambda branch, step: SAID[step])
    solve(model, settings_for("method=yardstick", *SHORT), embed=at_angles(**SAID_AT))
    request = model.prompt("extraction", 2, 0).partition("user\n")[2]
    assert re.findall(r"type=insight\) (\w+)", request) == ["curt", "apart"]


def test_a_fork_pays_for_no_embedding_of_its_earlier_notes():
    batches, model = [], Model(["a" * 99], lambda branch, step: SAID[step])
    embed = at_angles(**SAID_AT)
    solve(model, settings_for(*SHORT), embed=lambda texts: batches.append(texts) or embed(texts))
    assert batches == SAID[:2]
