"""SmolLM3 with int8 weights, beside transformers in float32, on reasoning that it wrote itself."""

import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import psutil
import torch
from torch import Tensor
from transformers import AutoModelForCausalLM
from transformers.utils.logging import disable_progress_bar

from cpt_sgl.config import load_settings
from cpt_sgl.model.template import Message
from cpt_sgl.problems.loading import load_problems
from cpt_sgl.records import Problem
from cpt_sgl.runtime.cpu.int8.kernels import kernels
from experiments.support.batches import SAMPLING, request, tokens
from experiments.support.harness import Findings, Served, arguments, serve

PROBLEMS, TOKENS = 8, 400
KEYS = ("model=smollm3", "server.drafts=0", "+server.args.enable_return_hidden_states=true")
# A long prefill needs the most memory.
LONG_PROMPT = 4096
POLL_SECONDS = 0.2


@dataclass(frozen=True)
class Reasoning:
    prompt: list[int]
    written: list[int]
    # For each written token: what the server gave its head, and the logprob that it reported.
    states: Tensor
    logprobs: Tensor


def reason(served: Served, problems: Sequence[Problem]) -> list[Reasoning]:
    chat = served.chat
    prompts = [list(chat.prompt([Message("user", p.question)])[0]) for p in problems]
    sampling = [
        {"max_new_tokens": TOKENS, "sampling_seed": seed, **SAMPLING}
        for seed in range(len(prompts))
    ]
    body = {"input_ids": prompts, "sampling_params": sampling}
    body |= {"return_hidden_states": True, "return_logprob": True}
    answers = served.connection.run(served.connection.send("/generate", body, timeout=3600))
    found = []
    for prompt, answer in zip(prompts, answers, strict=True):
        of_prompt, *of_steps = answer["meta_info"]["hidden_states"]
        logprobs = [entry[0] for entry in answer["meta_info"]["output_token_logprobs"]]
        states = torch.tensor([of_prompt[-1], *of_steps])
        found.append(Reasoning(prompt, answer["output_ids"], states, torch.tensor(logprobs)))
        print(chat.decode(answer["output_ids"])[:400], end="\n\n", file=sys.stderr)
    return found


@contextmanager
def memory_samples() -> Iterator[list[int]]:
    """Samples the bytes of our child processes. A page that they share counts once."""
    samples: list[int] = []
    done = threading.Event()

    def watch() -> None:
        while not done.wait(POLL_SECONDS):
            with suppress(psutil.Error):
                children = psutil.Process().children(recursive=True)
                samples.append(sum(child.memory_full_info().pss for child in children))

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield samples
    finally:
        done.set()


@torch.no_grad()
def compare(path: str, reasonings: Sequence[Reasoning]) -> tuple[Tensor, Tensor]:
    """Returns for each token whether the top tokens agree, and the KL divergence from float32.

    A reply cannot hold whole distributions, so the server's head is applied here.
    """
    disable_progress_bar()
    model = AutoModelForCausalLM.from_pretrained(path, dtype=torch.float32)
    head, agreements, divergences = kernels().pack(model.lm_head.weight), [], []
    for each in reasonings:
        ours = kernels().linear(each.states, head).log_softmax(-1)
        written = ours.gather(1, torch.tensor(each.written)[:, None])[:, 0]
        torch.testing.assert_close(written, each.logprobs, atol=1e-4, rtol=0)
        sequence = torch.tensor([each.prompt + each.written[:-1]])
        exact = model(sequence, logits_to_keep=len(each.written)).logits[0].log_softmax(-1)
        agreements.append(ours.argmax(-1) == exact.argmax(-1))
        divergences.append((exact.exp() * (exact - ours)).sum(-1))
    return torch.cat(agreements), torch.cat(divergences)


def main() -> int:
    parser = arguments("int8", __doc__)
    parser.add_argument("overrides", nargs="*", default=["dataset=aime25"], help="the dataset")
    options = parser.parse_args()
    findings, settings = Findings(options.output), load_settings([*KEYS, *options.overrides])
    problems = load_problems(settings.dataset)[:PROBLEMS]
    with memory_samples() as samples, serve(KEYS, options.output) as served:
        while_loading = max(samples)
        reasonings = reason(served, problems)
        request(served, [tokens(LONG_PROMPT, 0)], 1, "memory")
    print(f"{while_loading / 1e9:.2f} GB, then {max(samples) / 1e9:.2f} GB", file=sys.stderr)
    agreements, divergences = compare(settings.model.path, reasonings)
    findings.table(
        ["tokens", "largest KL", "GB until it is ready"],
        [[f"{len(agreements):,}", f"{divergences.max():.3f}", f"{while_loading / 1e9:.1f}"]],
    )
    findings.at_least("float32's top token", float(agreements.float().mean()), 0.95, "{:.1%}")
    findings.at_most("mean KL", float(divergences.mean()), 0.02, "{:.4f}")
    findings.at_most("the server's peak memory", max(samples) / 1e9, 10, "{:.1f} GB")
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
