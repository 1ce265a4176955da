"""Reads notes as real models write them: with labels of many forms, and over several lines."""

import re
from dataclasses import dataclass, field

from cpt_sgl.blackboard.notes import Draft
from cpt_sgl.prompts import ReplyTags
from cpt_sgl.records import NoteKind

_KIND = (
    r"[\"'“]?(insight|pitfall)s?[\"'”]?"
    r"(?:\s*(?:[|/,]|or)\s*(?:type\s*[=:]\s*)?(?:insight|pitfall))?"
)
_TYPE = r"type\s*[=:]\s*"
_NAME = rf"(?:(?:key|new|common|possible|potential)\s+)?{_KIND}(?:\s*#?\d+)?"
# A hyphen needs blanks around it, or it may be a minus sign or part of a word.
_SEPARATOR = r"(?:\s*[:\uff1a—]|\s+[-–](?=\s))"
_LABEL = re.compile(
    r"(?P<emphasis>[*_`]{0,3})(?:"
    # (type=pitfall), [pitfall], and a board's (#3, pitfall)
    rf"[(\[]\s*(?:#\d+\s*,\s*)?(?:{_TYPE})?{_KIND}\s*[)\]]"
    # A type that the model made up.
    rf"|[(\[]\s*{_TYPE}\w+\s*[)\]]"
    rf"|{_TYPE}{_KIND}\b[),]?"
    # The bare word is a label only if something sets it off from the sentence.
    rf"|{_NAME}(?={_SEPARATOR}|[*_`]|$)"
    rf"){_SEPARATOR}?(?P<closed>(?P=emphasis))?{_SEPARATOR}?\s*",
    re.IGNORECASE,
)
_LAST_LABEL = re.compile(rf"\s*[(\[]{_TYPE}{_KIND}[)\]]\.?$", re.IGNORECASE)
# A minus sign with no space after it is a number's, not a bullet.
_BULLET = re.compile(r"(?:[-+*•]|\d+[.)])\s+|[-+](?=\(\s*type)")
# A line may be wrapped between an operand and an operator, which then looks like a bullet.
_OPERAND_END = re.compile(r"(?:[\d)\]}²³]|(?<![A-Za-z])[A-Za-z])$")
_OPERAND_START = re.compile(
    r"(?:[\d(\\√]|(?!a )[a-z](?![a-z]))(?![\w^]*\s+(?:is|are|has|must|can|cannot|does|divides)\b)"
)
_NUMBER = re.compile(r"\d{1,9}")
_HEADING = re.compile(r"#+\s+")
# A rule, a code fence or a tag on a line of its own.
_DIVIDER = re.compile(r"[-*_=]{3,}|```\w*|\[/?[A-Z_ ]{5,}\]|</?\w+>")
_DELIMITER = re.compile(r"\\(?:begin|end)\{|\\.|\$\$")
_OPENERS, _CLOSERS = (r"\[", r"\(", r"\begin{"), (r"\]", r"\)", r"\end{")
_SENTENCE_END = re.compile(r"[.!?。][\"'”)*]*$")
_NOTHING = re.compile(r"\W*(?:none|n/a|nothing(?: new)?)?\W*", re.IGNORECASE)


@dataclass(frozen=True)
class _Line:
    indent: int
    whole: str
    # Without its bullet and labels.
    text: str
    has_bullet: bool
    kind: NoteKind | None
    follows_a_blank: bool

    @staticmethod
    def of(raw: str, follows_a_blank: bool) -> "_Line":
        whole = raw.strip()
        bullet = _BULLET.match(whole)
        marker = bullet or _HEADING.match(whole)
        kind, text = _without_labels(whole[marker.end() :] if marker else whole)
        indent = len(raw.expandtabs().rstrip()) - len(whole.expandtabs())
        return _Line(indent, whole, text, bullet is not None, kind, follows_a_blank)


@dataclass
class _Note:
    first: _Line
    kind: NoteKind
    parts: list[str] = field(default_factory=list)
    has_a_list: bool = False

    @property
    def text(self) -> str:
        return " ".join(" ".join(self.parts).split())

    @property
    def ends_a_sentence(self) -> bool:
        return _SENTENCE_END.search(self.text) is not None

    @property
    def announces_more(self) -> bool:
        return self.text.rstrip("*").endswith((":", "=", "+"))

    @property
    def is_in_a_formula(self) -> bool:
        found = _DELIMITER.findall(self.text)
        opened, closed = (sum(map(found.count, marks)) for marks in (_OPENERS, _CLOSERS))
        return opened > closed or found.count("$$") % 2 == 1

    def takes(self, line: _Line) -> bool:
        """Tells whether the line continues this note."""
        if line.kind is not None:
            return False
        if self.is_in_a_formula or self._is_closed_by(line):
            return True
        if _DIVIDER.fullmatch(line.whole):
            return False
        is_nested = line.indent > self.first.indent + 1
        if self._is_wrapped_at(line):
            return True
        if line.has_bullet:
            # In a reply without labels, the next bullet is the next note.
            is_listed = self.first.kind is not None and (self.announces_more or self.has_a_list)
            return is_nested or is_listed
        if is_nested or not line.follows_a_blank or self.announces_more:
            return True
        # A new paragraph of prose is the model's own remark, and one of mathematics is not.
        return not re.match(r"#|[*_]*[A-Z][a-z]*[ ,:'][ A-Za-z]", line.whole)

    def add(self, line: _Line) -> None:
        starts_a_list = self.text.rstrip("*").endswith(":") or self.ends_a_sentence
        is_an_item = line.has_bullet and not self.is_in_a_formula
        if is_an_item and (starts_a_list or self.has_a_list):
            # On one line, the dash of an item would read as a minus sign.
            if not starts_a_list:
                self.parts[-1] = self.parts[-1].rstrip(",;") + ";"
            self.parts.append(line.text if line.whole[0] in "-+*•" else line.whole)
            self.has_a_list = True
        else:
            self.parts.append(line.whole)

    def draft(self) -> Draft:
        if label := _LAST_LABEL.search(self.text):
            return Draft(_kind_in(label), self.text[: label.start()])
        return Draft(self.kind, self.text)

    def _is_wrapped_at(self, line: _Line) -> bool:
        """Tells whether what looks like the line's bullet is a part of this note's sentence."""
        if not line.has_bullet or line.follows_a_blank or self.ends_a_sentence:
            return False
        marker, own_marker = line.whole[0], self.first.whole[0]
        if marker.isdigit():
            # In a numbered list, only the next number begins the next note.
            numbers = [_NUMBER.match(each.whole) for each in (self.first, line)]
            own, found = (int(number[0]) if number else None for number in numbers)
            return own is None or found != own + 1
        if marker == "+" and own_marker != "+":
            return True
        is_an_operator = marker in "+-*" and _OPERAND_START.match(line.text)
        return bool(is_an_operator and _OPERAND_END.search(self.text))

    def _is_closed_by(self, line: _Line) -> bool:
        """Tells whether the line ends a formula in single dollar signs. Prices do not."""
        is_open = self.text.count("$") % 2 == 1 and not self.ends_a_sentence
        return is_open and line.whole.count("$") % 2 == 1 and not re.search(r"\$\d", line.whole)


def read_whole_notes(reply: str, tags: ReplyTags, *, cut_off: bool) -> list[Draft]:
    """Returns the notes in a reply, each on one line. A note that may lack a part is dropped."""
    block, closed, _ = reply.partition(tags.close)
    notes: list[_Note] = []
    current: _Note | None = None
    # A label without a text, such as `Pitfalls:`, gives its kind to what follows.
    heading: NoteKind | None = None
    awaits_text = follows_a_blank = False
    raw_lines = block.lstrip("\n").removeprefix(tags.open).split("\n")
    for raw in raw_lines:
        if not raw.strip():
            follows_a_blank = True
            continue
        line, follows_a_blank = _Line.of(raw, follows_a_blank), False
        if current is not None and current.takes(line):
            current.add(line)
        elif line.kind is not None and not line.text:
            current, heading, awaits_text = None, line.kind, True
        elif line.has_bullet or line.kind or (awaits_text and not _DIVIDER.fullmatch(line.whole)):
            current, awaits_text = (
                _Note(line, line.kind or heading or "insight", [line.text]),
                False,
            )
            notes.append(current)
            heading = None if line.kind else heading
        else:
            current = None
    if cut_off and not closed and current is not None:
        has_ended = current.ends_a_sentence and not current.has_a_list and not raw_lines[-1]
        if not has_ended:
            notes.pop()
    whole = [note.draft() for note in notes if not note.is_in_a_formula and not note.announces_more]
    return [draft for draft in whole if not _NOTHING.fullmatch(draft.text)]


def _without_labels(text: str) -> tuple[NoteKind | None, str]:
    """Splits the labels off a line. Of several, the last is the model's choice, not a copy."""
    kind: NoteKind | None = None
    while label := _LABEL.match(text):
        # Emphasis that the label does not close belongs to the words after it.
        unclosed = label["emphasis"] if label["closed"] is None else ""
        kind, text = _kind_in(label), unclosed + text[label.end() :]
    return kind, text


def _kind_in(label: re.Match[str]) -> NoteKind:
    named = re.search("insight|pitfall", label[0].lower())
    return "pitfall" if named and named[0] == "pitfall" else "insight"
