"""The authors' rule for a chunk that ends inside a branch's reply: cut it, and write that again."""

from cpt_sgl.model.chat import Chat
from cpt_sgl.search.branch import Branch
from cpt_sgl.text.tokens import Tokens


def cut_a_partial_reply(branch: Branch, was_thinking: bool, chat: Chat) -> bool:
    """Cuts the latest chunk before its closing tag, if the branch closed its thinking and goes on.

    The branch is then marked as finishing. What was cut does not count toward `max_tokens`.
    """
    if not (branch.running and branch.closed_thinking):
        return False
    thought = _before_the_closing_tag(branch.own[branch.chunk_start :], chat)
    # The authors' code overlooks a tag that straddles two chunks.
    branch.closed_thinking = False
    if thought is None:
        return False
    branch.is_thinking, branch.is_finishing = was_thinking, True
    branch.replace_chunk(thought, chat)
    return True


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
