"""SmolLM3 with int8 weights, beside llama.cpp with Q8_0 weights and the same threads."""

import json
import os
import subprocess
import sys
import uuid
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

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

    def best_prefill(self) -> float:
        return max(self._rates(flash, PREFILL, 1, 1)[0] for flash in FLASH_ATTENTION)

    def best_decoding(self) -> float:
        return max(
            self._rates(flash, SHARED, BRANCHES, THEIR_STEPS)[1] for flash in FLASH_ATTENTION
        )

    def _rates(self, flash: str, prompt: int, branches: int, steps: int) -> tuple[float, float]:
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
    parser.add_argument("programs", type=Path, nargs="+", help="builds of llama-batched-bench")
    options = parser.parse_args()
    findings, keys = Findings(options.output), ["model=smollm3", "server.drafts=0"]
    weights = options.output / "smollm3-q8_0.gguf"
    if not weights.exists():
        files = ["config.json", "*.safetensors"]
        folder = snapshot_download(load_settings(keys).model.path, allow_patterns=files)
        write_q8(Path(folder), weights)
    builds = [LlamaCpp(program, weights) for program in options.programs]
    os.environ["OMP_NUM_THREADS"] = str(THREADS)
    # Our server sleeps while it has no request, so the programs can take turns.
    with serve(keys, options.output) as served:
        prefills = [our_prefill(served)]
        their_prefills = [build.best_prefill() for build in builds]
        prefills.append(our_prefill(served))
        their_decoding = [build.best_decoding() for build in builds]
        decoding, last_steps = our_decoding(served)
    rows = [
        (f"a prefill of {PREFILL:,}", their_prefills, fmean(prefills)),
        (f"{BRANCHES} branches decode {PRIVATE:,} tokens each", their_decoding, decoding),
        (f"the last {LAST_STEPS} of those steps", their_decoding, last_steps),
    ]
    table = [[name, *(f"{rate:.1f}" for rate in (*theirs, ours))] for name, theirs, ours in rows]
    findings.table([f"tokens/s on {THREADS} threads", *map(str, options.programs), "ours"], table)
    for name, theirs, ours in rows:
        findings.at_least(name, ours / max(theirs), 1.0)
    return findings.finish()


if __name__ == "__main__":
    sys.exit(main())
