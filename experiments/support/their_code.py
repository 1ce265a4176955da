"""Running the programs in a checkout of the authors' repository, with a stand-in for vLLM."""

import io
import json
import logging
import os
import runpy
import subprocess
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from tokenizers.decoders import DecodeStream

from cpt_sgl.text.tokens import Tokens
from experiments.support.awkward_model import AwkwardModel, Sampling

CPT, LAUNCHER = "code/qwen/math.py", "scripts/qwen/math.sh"
PARALLEL = "baseline/SC/qwen/math/sample.py"
# vLLM decodes the end of the prompt first, so that a character may begin there.
PRIMING_TOKENS = 24


@dataclass(frozen=True)
class StandIn:
    """What their code uses of vLLM's `LLM`, and of the tokenizer as transformers 4 has it."""

    model: AwkwardModel
    tokenizer: Any

    def get_tokenizer(self) -> SimpleNamespace:
        as_a_list = partial(self.tokenizer.apply_chat_template, return_dict=False)
        return SimpleNamespace(apply_chat_template=as_a_list, encode=self.tokenizer.encode)

    def generate(self, prompts: Sequence[Any], sampling: Any, use_tqdm: bool) -> list[object]:
        each = sampling if isinstance(sampling, list) else [sampling] * len(prompts)
        return [self._answer(*request) for request in zip(prompts, each, strict=True)]

    def _answer(self, prompt: Any, sampling: Sampling) -> object:
        is_text = isinstance(prompt, str)
        tokens = tuple(self.tokenizer.encode(prompt) if is_text else prompt["prompt_token_ids"])
        written, stopped = self.model.answer(tokens, sampling)
        text = self._text(tokens, written)
        for word in sampling.stop:
            text = text.partition(word)[0]
        reason = "stop" if stopped else "length"
        output = SimpleNamespace(text=text, token_ids=list(written), finish_reason=reason)
        return SimpleNamespace(prompt_token_ids=list(tokens), outputs=[output])

    def _text(self, prompt: Tokens, written: Tokens) -> str:
        stream, core = DecodeStream(skip_special_tokens=True), self.tokenizer.backend_tokenizer
        for token in prompt[-PRIMING_TOKENS:]:
            stream.step(core, token)
        return "".join(stream.step(core, token) or "" for token in written)


def launcher_arguments(checkout: Path, embedder: str, scratch: Path) -> list[str]:
    """What their launcher would pass to their program."""
    printer = scratch / "print_arguments"
    printer.write_text('#!/bin/sh\nshift\nprintf "%s\\n" "$@" > "$0.txt"\n')
    printer.chmod(0o755)
    environment = {
        "PATH": os.environ["PATH"],
        "PYTHON_BIN": str(printer),
        "MODEL_PATH": "scripted",
        "EMBEDDING_MODEL_PATH": embedder,
        "OUTPUT_ROOT": str(scratch),
    }
    command = ["bash", str(checkout / LAUNCHER)]
    subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
    return printer.with_suffix(".txt").read_text().splitlines()


def run_program(
    program: Path, arguments: Sequence[str], question: str, engine: StandIn, scratch: Path
) -> None:
    """Runs it on one question. Its files go into the folder `scratch`."""
    problems, results = scratch / "problem.jsonl", scratch / "results"
    problems.write_text(json.dumps({"question": question, "answer": "1"}) + "\n")

    def sampling(stop: Sequence[str] = (), **others: Any) -> Sampling:
        return Sampling(stop=tuple(stop), **others)

    vllm: Any = SimpleNamespace(LLM=lambda **_: engine, SamplingParams=sampling)
    sys.modules["vllm"] = vllm
    sys.argv = [str(program), *arguments, "--input", str(problems), "--output", str(results)]
    # The checkout is the user's, and stays as it is.
    sys.dont_write_bytecode = True
    logging.disable(logging.WARNING)
    with redirect_stdout(io.StringIO()):
        runpy.run_path(str(program), run_name="__main__")
