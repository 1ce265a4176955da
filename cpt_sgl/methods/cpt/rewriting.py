"""The authors' rule for a chunk that ends inside a branch's reply: cut it, and write that again."""

from collections.abc import Generator

from cpt_sgl.methods.branch import Branch
from cpt_sgl.methods.requests import Request
from cpt_sgl.methods.search import Search
from cpt_sgl.methods.writing import think
from cpt_sgl.model.chat import Chat
from cpt_sgl.text.tokens import Tokens


def write_without_a_partial_reply(
    search: Search, branch: Branch, step: int, most: int
) -> Generator[Request, None, int]:
    """Lets the branch write a chunk, and returns how many tokens the model generated for it.

    If the branch closes its thinking and does not end, the chunk is cut before the closing tag,
    and the branch is marked as finishing. What was cut does not count toward `max_tokens`.
    """
    chat, was_thinking, generated = search.chat, branch.is_thinking, branch.generated
    yield from think(search, branch, step, most)
    tokens = branch.generated - generated
    if branch.running and branch.closed_thinking:
        thought = _before_the_closing_tag(branch.own[branch.chunk_start :], chat)
        # The authors' code overlooks a tag that straddles two chunks.
        branch.closed_thinking = False
        if thought is not None:
            branch.is_thinking, branch.is_finishing = was_thinking, True
            branch.replace_chunk(thought, chat)
    return tokens


def _before_the_closing_tag(chunk: Tokens, chat: Chat) -> Tokens | None:
    """Returns the chunk up to the tag that closes the thinking, or None without one.

    Blanks are dropped.
    """
    thought, tag, _ = chat.decode(chunk).partition(chat.thinking.end)
    if not tag:
        return None
    if not thought.strip():
        return ()
    tag_tokens = chat.encode_markup(tag)
    for start in range(len(chunk)):
        if chunk[start : start + len(tag_tokens)] == tag_tokens:
            return chunk[:start]
    # The model spelt the tag in other tokens, of which the first may hold some of the thought.
    return chat.encode_markup(thought)
