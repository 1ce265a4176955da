"""The plan of shared reads."""

import numpy as np

from cpt_sgl.runtime.sharing.plan import TOKEN, Graft, Member, Planner, Span


def member(*runs, namespace="", grafts=()):
    """Each run is a token and its count."""
    tokens = [token for token, count in runs for _ in range(count)]
    return Member(namespace, np.array(tokens, TOKEN).tobytes(), grafts)


def test_nested_and_separate_groups_and_grafts():
    board, notes = (1, 200), (Graft(300, 450, "notes"),)
    plan = Planner().plan(
        [
            member(board, (2, 100), (9, 150), (5, 120), (6, 9), grafts=notes),
            member(board, (3, 100), namespace="another problem"),
            member(board, (3, 100), (9, 150), grafts=notes),
            member(board, (2, 100), (9, 150), (5, 120), (7, 9), grafts=notes),
            member(board, (4, 100), (9, 150), grafts=(Graft(300, 450, "prefilled"),)),
        ]
    )
    assert sorted(plan.spans) == [
        Span((0, 2, 3), 300, 450, is_graft=True),
        Span((0, 2, 3, 4), 0, 200),
        Span((0, 3), 200, 300),
        Span((0, 3), 450, 570),
    ]
    assert (plan.gaps, plan.tails) == ([[], [], [(200, 300)], [], []], [570, 0, 450, 570, 200])


def test_a_short_common_start_goes_to_the_groups_below_it():
    members = [member((1, 5), (kind, 200), (row, 1)) for row, kind in enumerate((7, 7, 8, 8))]
    assert sorted(Planner().plan(members).spans) == [Span((0, 1), 0, 205), Span((2, 3), 0, 205)]


def test_a_plan_stays_while_the_members_do_and_follows_them_otherwise():
    planner, (a, b, c) = Planner(), (member((1, 200), (row, 200)) for row in (2, 2, 3))
    first = planner.plan([a, b, c])
    assert planner.plan([a, b, c]) is first
    assert sorted(planner.plan([c, b, a]).spans) == [
        Span((0, 1, 2), 0, 200),
        Span((1, 2), 200, 400),
    ]
    assert planner.plan([a, c]).spans == [Span((0, 1), 0, 200)]


def test_a_span_ends_with_the_last_whole_page_that_its_requests_have_in_common():
    members = [member((1, 205), (own, 51)) for own in (2, 3)]
    assert Planner(page_size=16).plan(members).spans == [Span((0, 1), 0, 192)]
