"""Groups equal answers as they come, without comparing each with all the others."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import chain

from cpt_sgl.evaluation.judge import compare, fingerprint


@dataclass(eq=False)
class _Form:
    """Answers that are read alike, as `1/2` and `0.5` are."""

    shortest: str
    branches: list[int] = field(default_factory=list)
    equals: set["_Form"] = field(default_factory=set)
    # All that chains of equal answers connect it with, itself included.
    family: list["_Form"] = field(default_factory=list)


class Poll:
    def __init__(self) -> None:
        self._forms: dict[str, _Form] = {}
        # Under None are the forms without keys, which may equal any other.
        self._by_key: dict[int | None, list[_Form]] = defaultdict(list)
        # By a family's first form.
        self._groups: dict[_Form, list[list[int]]] = {}

    def add(self, branch: int, answer: str) -> None:
        name, keys = fingerprint(answer)
        if name not in self._forms:
            self._forms[name] = self._meet(answer, keys)
        form = self._forms[name]
        form.shortest = min(form.shortest, answer, key=lambda text: (len(text), text))
        form.branches.append(branch)
        self._groups[form.family[0]] = _grouped(form.family)

    def groups(self) -> list[list[int]]:
        """Returns the branches of each group of equal answers, in ascending order."""
        return list(chain.from_iterable(self._groups.values()))

    def family(self, answer: str) -> str:
        """Names the answers that could ever vote together with this one, by one of them."""
        return self._forms[fingerprint(answer).form].family[0].shortest

    def _meet(self, answer: str, keys: tuple[int, ...] | None) -> _Form:
        form, candidates = _Form(answer), list(self._forms.values())
        form.family.append(form)
        if keys is not None:
            candidates = [other for key in (*keys, None) for other in self._by_key[key]]
        for other in dict.fromkeys(candidates):
            verdict = compare(other.shortest, answer, strict=True)
            if verdict == "limit":
                break  # It would hit the limit again for each of the others.
            if verdict == "equal":
                self._join(form, other)
        for key in keys or [None]:
            self._by_key[key].append(form)
        return form

    def _join(self, form: _Form, other: _Form) -> None:
        form.equals.add(other)
        other.equals.add(form)
        if form.family is not other.family:
            self._groups.pop(form.family[0], None)
            for member in list(form.family):
                member.family = other.family
                other.family.append(member)


def _grouped(family: list[_Form]) -> list[list[int]]:
    """A form must equal every member of its group, or `12` would unite `12 cm` and `12 m`."""
    groups: list[set[_Form]] = []
    # In an order that does not depend on the branches', since a form may fit several groups.
    for form in sorted(family, key=lambda f: (-len(f.branches), len(f.shortest), f.shortest)):
        if (group := next((each for each in groups if each <= form.equals), None)) is None:
            groups.append({form})
        else:
            group.add(form)
    return [sorted(chain.from_iterable(form.branches for form in group)) for group in groups]
