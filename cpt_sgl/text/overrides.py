"""Values as a Hydra override must spell them."""

import json
import re
import shlex

HYDRA_WORDS = ("true", "false", "null", "inf", "nan")


def hydra_literal(value: object) -> str:
    """Spells a value so that Hydra takes it literally, whatever characters it has."""
    from hydra.core.override_parser.types import Quote, QuotedString

    if value is None or isinstance(value, bool | int | float):
        return json.dumps(value)
    text = str(value)
    if re.fullmatch(r"[A-Za-z_]\w*", text, re.ASCII) and text.lower() not in HYDRA_WORDS:
        return text
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
    return QuotedString(text, Quote.single).with_quotes()


def for_shell(key: str, value: object) -> str:
    """Spells an override for a message's advice, so that it survives the shell and then Hydra."""

    def spelt(item: object) -> str:
        is_path = isinstance(item, str) and re.fullmatch(
            r"[A-Za-z_/]\w*[./][\w./-]*", item, re.ASCII
        )
        return str(item) if is_path else hydra_literal(item)

    text = f"[{','.join(map(spelt, value))}]" if isinstance(value, list) else spelt(value)
    # Double quotes read better around Hydra's single ones, where they are safe.
    is_safe = "'" in text and not re.search(r'["$`\\!]', text)
    return f'{key}="{text}"' if is_safe else f"{key}={shlex.quote(text)}"
