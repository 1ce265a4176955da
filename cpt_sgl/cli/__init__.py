"""The `cpt` command. Each subcommand is a module, imported on use so that --help is instant."""

import argparse
import gc
import io
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from cpt_sgl.errors import CptError

INTERRUPTED = 130
# After a first Ctrl-C, a command has this long to end in good order.
LAST_SECONDS = 4
KEYS = """\
common overrides (`cpt run --cfg job` lists them all):
  model=demo|qwen3_4b|gpt_oss_20b|... model.path=HUB_ID_OR_FOLDER
  method=cpt|parallel|deepconf|leap   method.layout=prefix|per_branch|append|hybrid|splice|blank
  dataset=aime25|...                  dataset.path=FILE  dataset.limit=N
  server.url=URL (unset: launch one)  branches=K  repeats=N  output_dir=DIR
  hardware=h100|a100|l40s|...         (the seconds in `cpt estimate`)"""


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options, rest = parser.parse_known_args(arguments)
    # Overrides may stand on both sides of a flag.
    if rest and (not hasattr(options, "overrides") or rest[0].startswith("-")):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    options.overrides = [*getattr(options, "overrides", []), *rest]
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, partial(_interrupt, options.command))
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Problems and answers hold any character, and JSON Lines are UTF-8 in any locale.
        encoding = "utf-8" if options.command == "data" else None
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    # The collector would walk the growing heap again and again during seconds of imports.
    gc.set_threshold(50_000)
    code = _run(options)
    if signal.getsignal(signal.SIGINT) is _end_now:
        # Python's own exit would wait for threads, and take seconds to unload the libraries.
        os._exit(code)
    return code


def _run(options: argparse.Namespace) -> int:
    try:
        if not 0 <= (margin := getattr(options, "margin", None) or 0) <= 100:
            raise CptError(f"--margin is in points, from 0 to 100, not {margin:g}")
        code: int = import_module(f"{__name__}.{options.command}").main(options)
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        with suppress(OSError):
            sys.stdout.flush()
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (CptError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
    return 1


def _interrupt(command: str, *_signal: object) -> None:
    """Unwinds the command. A second signal, or the alarm, ends the process at once.

    That loses nothing: files are replaced whole, and a launched server ends with its owner.
    """
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM):
        signal.signal(number, _end_now)
    signal.alarm(LAST_SECONDS)
    if command not in ("api", "serve"):
        with suppress(OSError):
            os.write(2, b"\nInterrupted. Finished results are kept.\n")
    raise KeyboardInterrupt


def _end_now(*_signal: object) -> None:
    os._exit(INTERRUPTED)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_given: Any, **_named: Any) -> None:
        from importlib.metadata import version

        print(f"cpt_sgl {version('cpt_sgl')} (sglang {version('sglang')})")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    style = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        "cpt",
        description="Collaborative Parallel Thinking on SGLang.",
        epilog=KEYS,
        formatter_class=style,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, job: str, epilog: str | None = KEYS) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=job, description=job, epilog=epilog, formatter_class=style
        )

    solve = command("solve", "solve one problem")
    solve.add_argument("question", help="plain text; - reads it from standard input")
    solve.add_argument("--answer", help="the right answer, to grade against")

    run = command("run", "solve a dataset, or run a sweep or an experiment")
    run.add_argument("-m", "--multirun", action="store_true", help="sweep: branches=8,16")
    run.add_argument("--report", action="store_true", help="write the report at the end")
    run.add_argument("-c", "--cfg", choices=["job", "hydra", "all"], help="show the config")
    run.add_argument("--resolve", action="store_true", help="with --cfg: resolve interpolations")
    run.add_argument("-p", "--package", help="with --cfg: show this part only")
    run.add_argument("-cn", "--config-name", default="config", help="the primary config")

    serve = command("serve", "start an SGLang server, to be used by many runs")
    api = command("api", "serve the methods as an OpenAI-compatible model")
    estimate = command("estimate", "model a run's FLOPs, memory and time, without a server")
    estimate.add_argument(
        "--from", dest="folder", type=Path, metavar="DIR", help="use a finished run's branches"
    )
    estimate.add_argument(
        "--hours", type=float, metavar="N", help="list the best studies for N GPU-hours"
    )
    estimate.add_argument(
        "--margin",
        type=float,
        default=3,
        metavar="POINTS",
        help="as in `cpt report`; 3 by default",
    )
    estimate.add_argument("--all", action="store_true", help="with --from: not just a sample")
    doctor = command("doctor", "check that a run will work, and that its numbers can be trusted")
    prompt = command("prompt", "show the texts that would be sent, without a server")

    data = command("data", "show what a problem file is read as", None)
    data.add_argument("file", help="JSON Lines, JSON, CSV, TSV, Excel or Parquet")

    score = command("score", "grade a run again, without generating", None)
    score.add_argument("folder", type=Path, help="a run, a sweep, or results of the authors' code")
    by = score.add_mutually_exclusive_group()
    by.add_argument("--scorer", metavar="FUNCTION", help="score with it, as dataset.scorer does")
    by.add_argument("--grades", type=Path, metavar="FILE", help="take an evaluator's grades")

    report = command("report", "write tables, plots and traces as one HTML page", None)
    report.add_argument("folders", type=Path, nargs="+", metavar="DIR", help="runs or sweeps")
    report.add_argument("-o", "--output", type=Path, help="a folder; by default, DIR/report")
    report.add_argument(
        "--problem", action="append", metavar="ID", help="show the traces of this problem only"
    )
    report.add_argument("--pool", action="store_true", help="add all datasets pooled into one")
    report.add_argument(
        "--label", action="append", default=[], nargs=2, metavar=("RUN", "TEXT"), help="name a run"
    )
    report.add_argument(
        "--columns",
        action="append",
        default=[],
        nargs=2,
        metavar=("TABLE", "A,B"),
        help="the columns of a LaTeX table, such as: runs pass@1,latency",
    )
    report.add_argument("--baseline", metavar="RUN", help="judge each run against this one")
    report.add_argument(
        "--margin", type=float, metavar="POINTS", help="the largest loss that does not matter"
    )

    for composer in (run, estimate):
        composer.add_argument("-cd", "--config-dir", help="a further folder of Hydra configs")
    for printer in (estimate, doctor, prompt, score):
        printer.add_argument("--json", action="store_true", help="print JSON Lines")
    for configurable in (solve, run, serve, api, estimate, doctor, prompt, data):
        configurable.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    return parser
