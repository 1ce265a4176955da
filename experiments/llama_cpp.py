"""SmolLM3 with int8 weights, beside llama.cpp with Q8_0 weights and the same threads."""

import json
import os
import subprocess
import sys
import uuid
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from huggingface_hub import snapshot_download

from cpt_sgl.config import load_settings
from experiments.support.batches import continued, request, tokens
from experiments.support.gguf_file import write_q8
from experiments.support.harness import Findings, Served, arguments, serve

BRANCHES, SHARED, PRIVATE, PREFILL = 8, 600, 1000, 2000
# Our last steps are also timed alone, since only they have all the private tokens.
LAST_STEPS = 50
# All the steps can take llama.cpp most of an hour. It is timed on the first, which are its fastest.
THEIR_STEPS = 30
THREADS = len(os.sched_getaffinity(0))
FLASH_ATTENTION = ("on", "off")


@dataclass(frozen=True)
class LlamaCpp:
    program: Path
    weights: Path

    def rates(self, flash: str, prompt: int, branches: int, steps: int) -> tuple[float, float]:
        """Returns the tokens a second of the shared prompt's prefill, and of decoding."""
        options = {"-m": self.weights, "-t": THREADS, "-tb": THREADS, "-fa": flash}
        options |= {"-c": prompt + branches * steps, "-npp": prompt, "-ntg": steps}
        options |= {"-npl": branches, "--output-format": "jsonl"}
        words = [str(word) for option in options.items() for word in option]
        command = [str(self.program), *words, "-pps", "-kvu"]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        row = json.loads(next(line for line in done.stdout.splitlines() if line.startswith("{")))
        print(row, file=sys.stderr)
        return row["speed_pp"], row["speed_tg"]


def our_prefill(served: Served) -> float:
    return PREFILL / request(served, [tokens(PREFILL, -2)], 1, uuid.uuid4().hex)


def our_decoding(served: Served) -> tuple[float, float]:
    """Returns the tokens a second of all steps, and of the last ones."""
    scope, shared = uuid.uuid4().hex, tokens(SHARED, -1)
    request(served, [shared], 1, scope)
    prompts = [shared + tokens(1, branch) for branch in range(BRANCHES)]
    early, written = continued(served, prompts, PRIVATE - LAST_STEPS, scope)
    late, _ = continued(served, written, LAST_STEPS, scope)
    return BRANCHES * PRIVATE / (early + late), BRANCHES * LAST_STEPS / late


def main() -> int:
    parser = arguments("llama_cpp", __doc__)
    parser.add_argument("program", type=Path, help="llama.cpp's llama-batched-bench")
    options = parser.parse_args()
    findings, keys = Findings(options.output), ["model=smollm3", "server.drafts=0"]
    theirs = LlamaCpp(options.program, options.output / "smollm3-q8_0.gguf")
    if not theirs.weights.exists():
        files = ["config.json", "*.safetensors"]
        folder = snapshot_download(load_settings(keys).model.path, allow_patterns=files)
        write_q8(Path(folder), theirs.weights)
    os.environ["OMP_NUM_THREADS"] = str(THREADS)
    # Our server sleeps while it has no request, so the two can take turns.
    with serve(keys, options.output) as served:
        prefills, their_prefills = [], []
        for flash in FLASH_ATTENTION:
            their_prefills.append(theirs.rates(flash, PREFILL, 1, 1)[0])
            prefills.append(our_prefill(served))
        their_decoding = max(
            theirs.rates(flash, SHARED, BRANCHES, THEIR_STEPS)[1] for flash in FLASH_ATTENTION
        )
        decoding, last_steps = our_decoding(served)
    rows = [
        (f"a prefill of {PREFILL:,}", max(their_prefills), median(prefills)),
        (f"{BRANCHES} branches decode {PRIVATE:,} tokens each", their_decoding, decoding),
        (f"the last {LAST_STEPS} of those steps", their_decoding, last_steps),
    ]
    table = [[name, f"{other:.1f}", f"{ours:.1f}"] for name, other, ours in rows]
    findings.table([f"tokens/s on {THREADS} threads", "llama.cpp", "ours"], table)
    for name, other, ours in rows:
        findings.at_least(name, ours / other, 1.0)
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
