"""The places between a reasoning's thoughts, where other text can go without cutting one."""

import re
from bisect import bisect_right
from collections.abc import Iterator

# A longer paragraph is split at a sentence, since all that follows a break is prefilled again.
LONGEST_PARAGRAPH = 600
# A formula or code runs to its closing, or to the text's end. An opening that has no closing
# within these bounds is ordinary text, such as a price.
_DISPLAYED, _INLINE = r".{0,2000}?", r"(?:(?!\n\s*\n).){0,600}?"
_ENCLOSED = re.compile(
    r"```.*?(?:```|\Z)"
    rf"|\\begin\{{(?P<name>[\w*]+)\}}{_DISPLAYED}(?:\\end\{{(?P=name)\}}|\Z)"
    rf"|\$\${_DISPLAYED}(?:\$\$|\Z)"
    rf"|\\\[{_DISPLAYED}(?:\\\]|\Z)"
    rf"|\\\({_INLINE}(?:\\\)|\Z)"
    r"|\\[\\$]"
    # As in Pandoc, a closing dollar sign has no digit after it.
    rf"|\$[^$]{_INLINE}(?:\$(?!\d)|\Z)"
    r"|`[^`\n]*(?:`|\Z)",
    re.DOTALL,
)
_STOP = r"(?:[.!?][\"'”)*]*\s|[。\uff01\uff1f])"
_ENDS = re.compile(rf"(?P<stop>{_STOP})\s*|(?<=\S)[ \t]*\n\s*\n\s*")
_BLANK_LINE = re.compile(r"\n\s*\n")
# A dot after one of these, or after the number of a list's item, ends no sentence.
_NO_SENTENCE = re.compile(
    r"(?:\b(?:e\.g|i\.e|cf|vs|eqs?|fig|approx|mr|mrs|ms|dr|st)|\.\."
    r"|(?:^|\n)[ \t*#]*(?:\d+|[a-z]))\Z",
    re.IGNORECASE,
)
# A paragraph without a stop may end in a formula, or be in a script that has none. These go on.
_OPEN_ENDING = re.compile(r"[A-Za-z:,;=+*/(\[{\uff1a\uff0c-]\Z")
# This goes on with what came before it.
_CONTINUATION = re.compile(r"[a-z=+,;)<>≤≥]|\$\$|\\\[|\\begin")


def breaks_from_the_end(text: str) -> Iterator[int]:
    """Yields where the thoughts of `text` begin, the best place for an interruption first.

    That is the start of its last paragraph, unless that is long. Then come the sentences, from the
    last to the first. The text's own end counts if a blank line ends it.
    """
    starts = list(_starts(text))
    for start, is_a_paragraph in reversed(starts):
        if is_a_paragraph and len(text) - start <= LONGEST_PARAGRAPH:
            yield start
    for start, _ in reversed(starts):
        yield start


def count_paragraphs(text: str) -> int:
    return sum(1 for part in _BLANK_LINE.split(text) if part.strip())


def _starts(text: str) -> Iterator[tuple[int, bool]]:
    """Yields where each sentence begins, and whether a paragraph does too."""
    enclosed = [match.span() for match in _ENCLOSED.finditer(text)]
    openings = [start for start, _ in enclosed]
    for end in _ENDS.finditer(text):
        nearest = bisect_right(openings, end.start()) - 1
        if nearest >= 0 and end.start() < enclosed[nearest][1]:
            continue
        before = text[max(0, end.start() - 20) : end.start()]
        is_a_paragraph = _BLANK_LINE.search(end[0]) is not None
        if end["stop"]:
            is_whole = is_a_paragraph or not _NO_SENTENCE.search(before)
        else:
            is_whole = not _OPEN_ENDING.search(before)
        if end["stop"] and is_a_paragraph:
            is_continued = False
        else:
            is_unknown = end.end() == len(text) and not is_a_paragraph
            is_continued = is_unknown or bool(_CONTINUATION.match(text, end.end()))
        if is_whole and not is_continued:
            yield end.end(), is_a_paragraph
