"""`sgl.system`, `sgl.user` and `sgl.assistant`, by the model's own chat template.

SGLang would guess a template of its own from the model's path.
"""

from collections.abc import Sequence
from typing import Any

from cpt_sgl.errors import CptError
from cpt_sgl.model.chat import Chat
from cpt_sgl.model.template import MARK
from cpt_sgl.text.tokens import common_prefix

USUAL_NEXT = {"system": "user", "user": "assistant", "assistant": "user"}


class Roles:
    """Has the part of SGLang's `ChatTemplate` that its interpreter uses."""

    default_system_prompt = None
    stop_str = ()

    def __init__(self, chat: Chat) -> None:
        self._chat = chat

    def get_prefix_and_suffix(
        self, role: str, messages: Sequence[dict[str, Any]]
    ) -> tuple[str, str]:
        earlier = [message["role"] for message in messages]
        between = self._before_the_last([*earlier, role])
        closing = self._closing(earlier) if earlier else ""
        if not between.startswith(closing):
            raise CptError(f"the chat template allows no {role} turn after a {earlier[-1]} turn")
        return between.removeprefix(closing), self._closing([*earlier, role])

    def _before_the_last(self, roles: Sequence[str]) -> str:
        """Returns the text between the last turn's content and that of the turn before it."""
        if roles[-1] == "assistant":
            return self._parts(roles[:-1], prompts=True)[-1]
        # Some templates cannot render a system turn alone.
        whole = [*roles, "user"] if roles[-1] == "system" else roles
        return self._parts(whole, prompts=False)[len(roles) - 1]

    def _closing(self, roles: Sequence[str]) -> str:
        """Returns what ends the last turn, whichever turn follows."""
        usual = self._before_the_last([*roles, USUAL_NEXT[roles[-1]]])
        # A system turn cannot end a chat, so the end of a user's turn stands in.
        ended = [*roles, "user"] if roles[-1] == "system" else roles
        return usual[: common_prefix(usual, self._parts(ended, prompts=False)[-1])]

    def _parts(self, roles: Sequence[str], prompts: bool) -> list[str]:
        """Returns the template's text around the contents of these turns."""
        turns = [{"role": role, "content": MARK} for role in roles]
        parts = self._chat.template.render_turns(turns, add_generation_prompt=prompts).split(MARK)
        if len(parts) != len(roles) + 1:
            raise CptError(f"the chat template drops one of the turns {', '.join(roles)}")
        return parts
