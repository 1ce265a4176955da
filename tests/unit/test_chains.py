"""The generated task of the positive control."""

import re
from itertools import combinations
from statistics import median, median_low

import pytest

from cpt_sgl.config import load_settings
from cpt_sgl.errors import CptError
from cpt_sgl.problems.chains import score
from cpt_sgl.problems.loading import load_problems
from experiments import control
from experiments.control import LINKS, Puzzle, Row, compare, describe, follow, pairs_of
from tests.support.command import variant
from tests.support.scripted import Model, settings_for, solve


def chains(*keys):
    return load_problems(load_settings(["dataset=chains", *keys]).dataset)


def solutions(question, terms):
    """Solves a chain by brute force, from its text alone."""
    found, meanings = [], {"larger": max, "median": median, "second smallest": median_low}
    (linked,) = (meaning for words, meaning in meanings.items() if words in question)
    for listed, target in re.findall(r"List: ([\d, ]+)\. Target: (\d+)", question):
        total = int(target) + (linked(found[-1]) if found else 0)
        (only,) = (c for c in combinations(map(int, listed.split(",")), terms) if sum(c) == total)
        found.append(only)
    return found


def lines(found):
    return [f"Puzzle {n}: {' + '.join(map(str, terms))} = 1" for n, terms in enumerate(found, 1)]


@pytest.mark.parametrize(("puzzles", "numbers", "terms"), [(3, 7, 3), (6, 12, 2), (6, 12, 4)])
def test_every_puzzle_has_one_solution_which_scores(puzzles, numbers, terms):
    sizes = {"puzzles": puzzles, "numbers": numbers, "terms": terms}
    for problem in chains(*(f"dataset.chains.{key}={value}" for key, value in sizes.items())):
        found = lines(solutions(problem.question, terms))
        assert score("\n".join(found), problem) == 1
        assert score(found[0], problem) == 1 / puzzles
        assert score(problem.question, problem) == 0


def test_listing_every_sum_earns_nothing():
    problem = chains()[0]
    right = solutions(problem.question, 3)[0]
    numbers = re.search(r"List: ([\d, ]+)\.", problem.question)[1].split(", ")
    wrong = next(c for c in combinations(map(int, numbers), 3) if c != right)
    assert score(" or ".join(lines([right, wrong])), problem) == 0
    assert score(" no, ".join(lines([wrong, right])), problem) == 1 / 3


def test_a_seed_fixes_the_problems_whatever_their_number():
    few, other = chains("dataset.chains.problems=3"), chains("dataset.chains.seed=1")
    assert few == chains()[:3]
    assert not {p.question for p in other} & {p.question for p in chains()}


@pytest.mark.parametrize(
    ("notes", "counts"),
    [(["1 + 2 gives 3."], [1, 1, 1, 2, 1]), (["Try 1, 2 or 4."], [1, 0, 0, 2, 1])],
)
def test_a_find_is_followed_from_its_branch_to_the_others(notes, counts):
    texts = [
        "So 2+1. ....." + "." * 30,
        "No, 4+1. ...Yes, 1+2." + "." * 30,
        "Of 1, 2, 4." + "." * 30,
    ]
    model = Model(texts, lambda branch, step: notes if (branch, step) == (0, 0) else [])
    keys = ("branches=3", "max_tokens=24", "method.step_tokens=12", "method.schedule.start_step=1")
    result, trace = solve(model, settings_for(*keys))
    replies = zip(result.branches, ["1 + 2", "2 + 1", "1 + 4"], strict=True)
    result = result.replace(branches=[branch.replace(answer=reply) for branch, reply in replies])
    found = follow(Puzzle([1, 2, 4], [1, 2]), result, trace)
    assert [found[link] for link in LINKS] == counts


def row(name, scores, links=(), repeat=0, arm="a"):
    return Row(arm=arm, id=name, repeat=repeat, scores=scores, flops=2e12, links=list(links))


def test_an_arm_s_line_adds_its_links_by_puzzle():
    first, second = [[4, 3, 2, 1, 0], [1, 0, 0, 0, 0]], [[1, 1, 1, 3, 3], [2, 1, 0, 2, 1]]
    line = describe([row("x", [1, 0], first), row("y", [0.5, 0], second)])
    assert line == [2, "37.5%", "2.0", "8 (5/3)", "5 (4/1)", "3 (3/0)", "6 (4/2)", "4 (3/1)"]
    assert describe([row("x", [1])]) == [1, "100.0%", "2.0", "", "", "", "", ""]


def test_arms_are_paired_by_problem_and_its_repeats_count_as_one():
    ours = [row("x", [1, 1]), row("x", [0, 1], repeat=1), row("y", [0, 0]), row("alone", [1, 1])]
    theirs = [row("y", [0.5, 0]), row("x", [0, 0])]
    problems, points, won_and_lost, verdict = compare(ours, theirs)
    assert (problems, points[:5], won_and_lost, verdict) == (2, "+25.0", "1, 1", "undecided")
    assert compare(ours, theirs[:1]) is None


def test_each_limit_of_independent_branches_is_compared_and_no_missing_arm():
    assert pairs_of(["cpt", "hybrid_cue", "parallel_100", "parallel_900"]) == [
        ("hybrid_cue", "cpt"),
        ("hybrid_cue", "parallel_100"),
        ("hybrid_cue", "parallel_900"),
    ]


def test_publishing_an_arm_replaces_it_whole_and_keeps_the_others(tmp_path, monkeypatch):
    monkeypatch.setattr(control, "PUBLISHED", tmp_path / "saved.jsonl")
    control.PUBLISHED.touch()
    control.publish([row("x", [0]), row("y", [0]), row("x", [0.5], arm="b")])
    control.publish([row("x", [1])])
    assert control.published() == [row("x", [1]), row("x", [0.5], arm="b")]


def test_two_runs_are_never_averaged_into_one_arm(tmp_path):
    for branches in (4, 8):
        keys = ["dataset=chains", "method=parallel", "max_tokens=100", f"branches={branches}"]
        settings = load_settings(keys).model_dump(mode="json")
        folder = variant(tmp_path / f"branches={branches},method=parallel", **settings)
        (folder / "results.jsonl").write_text("")
    with pytest.raises(CptError, match=r"branches=4.*branches=8.* both the arm parallel_100"):
        list(control.rows_in(tmp_path))
