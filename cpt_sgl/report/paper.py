"""Figures from the CPT paper, and the test of whether a run has the paper's setting."""

from typing import Any, NamedTuple

from cpt_sgl.report.runs import Run

SMALL, LARGE = "Qwen/Qwen3-4B-Thinking-2507", "Qwen/Qwen3-30B-A3B-Thinking-2507"
TAU_START, TAU_STOP = "method.schedule.tau_start", "method.schedule.tau_stop"
BOARD_SIZE, TAU_DUP, SHARE = "method.board_size", "method.pool.tau_dup", "method.inject.share"

CAVEAT = (
    "Columns marked “paper” are the paper's, not measured here: per_branch + transcript, its own "
    "prompts, eight H800 GPUs. They appear only for its model, benchmark and settings. Hold them "
    "against the column with the authors' scoring, which credits a box in a cut-off thought."
)
DEFAULTS: dict[str, Any] = {
    "branches": 64,
    "max_tokens": 38912,
    "early_stop": "never",
    "sampling.temperature": 0.6,
    "sampling.top_p": 0.95,
    "sampling.top_k": 20,
    "sampling.min_p": 0,
    "sampling.ignore_eos": False,
    "method.step_tokens": 2048,
    "method.schedule.enabled": True,
    "method.schedule.window": 3,
    "method.schedule.start_step": None,
    "method.schedule.stop_step": None,
    "method.pool.keep_new_facts": False,
    TAU_START: 0.4,
    TAU_STOP: 0.1,
    BOARD_SIZE: 512,
    TAU_DUP: 0.75,
}


class Ablated(NamedTuple):
    pass_at_1_percent: float
    million_tokens: float
    seconds: float


class Components(NamedTuple):
    sampling_seconds: float
    extraction_seconds: float
    deduplication_seconds: float
    sampling_petaflops: float
    extraction_petaflops: float


# Qwen3-4B.
ABLATIONS: dict[tuple[str, str, float], Ablated] = {
    (TAU_STOP, "hmmt24", 0.0): Ablated(57.86, 1.52, 482),
    (TAU_STOP, "hmmt24", 0.1): Ablated(58.35, 1.57, 457),
    (TAU_STOP, "hmmt24", 0.2): Ablated(56.60, 1.51, 413),
    (TAU_STOP, "hmmt24", 0.3): Ablated(56.75, 1.54, 395),
    (TAU_STOP, "hmmt25", 0.0): Ablated(66.94, 1.43, 410),
    (TAU_STOP, "hmmt25", 0.1): Ablated(66.79, 1.47, 403),
    (TAU_STOP, "hmmt25", 0.2): Ablated(65.33, 1.42, 380),
    (TAU_STOP, "hmmt25", 0.3): Ablated(64.58, 1.42, 354),
    (TAU_START, "hmmt24", 0.3): Ablated(53.94, 1.62, 436),
    (TAU_START, "hmmt24", 0.4): Ablated(58.35, 1.57, 457),
    (TAU_START, "hmmt24", 0.5): Ablated(58.78, 1.48, 453),
    (TAU_START, "hmmt24", 0.6): Ablated(56.74, 1.45, 447),
    (TAU_START, "hmmt24", 1.0): Ablated(53.05, 1.43, 449),
    (TAU_START, "hmmt25", 0.3): Ablated(59.67, 1.50, 380),
    (TAU_START, "hmmt25", 0.4): Ablated(66.79, 1.47, 403),
    (TAU_START, "hmmt25", 0.5): Ablated(65.28, 1.38, 400),
    (TAU_START, "hmmt25", 0.6): Ablated(66.22, 1.34, 395),
    (TAU_START, "hmmt25", 1.0): Ablated(63.37, 1.29, 393),
    (BOARD_SIZE, "hmmt25", 32): Ablated(61.65, 1.53, 429),
    (BOARD_SIZE, "hmmt25", 64): Ablated(61.93, 1.48, 411),
    (BOARD_SIZE, "hmmt25", 128): Ablated(63.68, 1.43, 408),
    (BOARD_SIZE, "hmmt25", 256): Ablated(64.03, 1.42, 407),
    (BOARD_SIZE, "hmmt25", 512): Ablated(66.79, 1.42, 402),
    (BOARD_SIZE, "hmmt25", 1024): Ablated(65.32, 1.42, 385),
    (TAU_DUP, "hmmt25", 0.65): Ablated(62.60, 1.51, 383),
    (TAU_DUP, "hmmt25", 0.70): Ablated(64.57, 1.48, 385),
    (TAU_DUP, "hmmt25", 0.75): Ablated(66.79, 1.46, 402),
    (TAU_DUP, "hmmt25", 0.80): Ablated(65.92, 1.46, 400),
    (TAU_DUP, "hmmt25", 0.85): Ablated(66.66, 1.47, 405),
}
COMPONENTS = {
    (SMALL, "aime25"): Components(307.90, 35.65, 18.16, 112.43, 1.66),
    (SMALL, "aime26"): Components(291.00, 39.79, 21.92, 107.11, 1.50),
    (SMALL, "hmmt24"): Components(368.43, 56.75, 26.95, 138.52, 1.62),
    (SMALL, "hmmt25"): Components(331.72, 44.42, 22.39, 120.02, 1.50),
    (LARGE, "aime25"): Components(420.37, 61.59, 29.44, 81.99, 1.70),
    (LARGE, "aime26"): Components(415.13, 50.42, 24.86, 82.02, 1.80),
    (LARGE, "hmmt24"): Components(607.90, 83.55, 34.46, 141.12, 2.64),
    (LARGE, "hmmt25"): Components(582.40, 75.03, 32.27, 132.76, 2.35),
}
# Qwen3-4B, HMMT24 and HMMT25 together. The paper gives tokens per branch, of 64.
INJECTION = {
    0.0: Ablated(48.95, 64 * 0.026714, 395),
    0.2: Ablated(53.34, 64 * 0.016805, 269),
    0.4: Ablated(54.82, 64 * 0.014128, 235),
    0.6: Ablated(55.89, 64 * 0.012792, 223),
    0.8: Ablated(56.20, 64 * 0.011924, 219),
    1.0: Ablated(55.86, 64 * 0.011412, 220),
}


def ablated(run: Run, key: str) -> Ablated | None:
    name, value = run.settings.dataset.name, run.keys[key]
    if run.settings.model.path != SMALL or not _has_defaults(run, but=key):
        return None
    if key == SHARE:
        return INJECTION.get(value) if name in ("hmmt24", "hmmt25", "hmmt24 + hmmt25") else None
    return ABLATIONS.get((key, name, value))


def headline(run: Run) -> Ablated | None:
    """Returns the paper's result for CPT with all its defaults."""
    if run.settings.method.name != "cpt" or not _has_defaults(run):
        return None
    return ablated(run, TAU_STOP)


def components(run: Run) -> Components | None:
    if run.settings.method.name != "cpt" or not _has_defaults(run):
        return None
    return COMPONENTS.get((run.settings.model.path, run.settings.dataset.name))


def _has_defaults(run: Run, but: str | None = None) -> bool:
    settled = (run.keys.get(key, value) == value for key, value in DEFAULTS.items() if key != but)
    return run.settings.dataset.limit is None and all(settled)
