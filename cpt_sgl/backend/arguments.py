"""From the arguments of `sgl.gen` to a request, and from its reply to SGLang's meta info."""

from typing import Any

from sglang.lang.ir import REGEX_BOOL, REGEX_FLOAT, REGEX_INT, REGEX_STR

from cpt_sgl.client.engine import Decoding, Reply
from cpt_sgl.errors import CptError

# By `dtype`, the grammar and the stop strings that SGLang's own backend uses.
DTYPES = {
    "int": (REGEX_INT, [" ", "\n"]),
    "float": (REGEX_FLOAT, [" ", "\n"]),
    "str": (REGEX_STR, []),
    "bool": (REGEX_BOOL, []),
}


def decoding_of(arguments: Any, repetition_penalty: float) -> Decoding:
    """Takes SGLang's `SglSamplingParams`. Raises CptError for what we cannot honour."""
    refused = {
        "n (fork the state instead)": arguments.n != 1,
        "min_tokens": arguments.min_new_tokens,
        "stop_regex": arguments.stop_regex,
        "logprob_start_len": arguments.logprob_start_len not in (None, -1),
        "return_text_in_logprobs": arguments.return_text_in_logprobs,
    }
    for name, is_given in refused.items():
        if is_given:
            raise CptError(f"sgl.gen: this backend does not support {name}")
    stops = [arguments.stop] if isinstance(arguments.stop, str) else list(arguments.stop)
    regex = arguments.regex
    if arguments.dtype is not None:
        kind = getattr(arguments.dtype, "__name__", arguments.dtype)
        if kind not in DTYPES or regex is not None:
            raise CptError(f"sgl.gen: dtype must be one of {', '.join(DTYPES)}, without a regex")
        regex, ends = DTYPES[kind]
        stops += ends
    return Decoding(
        max_tokens=arguments.max_new_tokens,
        temperature=arguments.temperature,
        top_p=arguments.top_p,
        top_k=arguments.top_k,
        min_p=arguments.min_p,
        ignore_eos=arguments.ignore_eos,
        stop=stops[0] if len(stops) == 1 else tuple(stops) or None,
        regex=regex,
        json_schema=arguments.json_schema,
        top_logprobs=(arguments.top_logprobs_num or 1) if arguments.return_logprob else 0,
        stop_tokens=tuple(arguments.stop_token_ids),
        presence_penalty=arguments.presence_penalty,
        frequency_penalty=arguments.frequency_penalty,
        repetition_penalty=repetition_penalty,
    )


def meta_info(reply: Reply) -> dict[str, Any]:
    """Returns what `s.get_meta_info` gives, under the server's names."""
    finish = "stop" if reply.stopped else "abort" if reply.interrupted else "length"
    info: dict[str, Any] = {
        "prompt_tokens": reply.prompt_tokens,
        "cached_tokens": reply.cached_tokens,
        "completion_tokens": len(reply.tokens),
        "finish_reason": {"type": finish},
    }
    if reply.logprobs:
        drawn = zip(reply.logprobs, reply.tokens, strict=True)
        info["output_token_logprobs"] = [(logprob, token, None) for logprob, token in drawn]
        info["output_top_logprobs"] = [
            [(logprob, token, None) for token, logprob in top] for top in reply.top_logprobs
        ]
    return info
