"""`cpt solve`."""

import re
import sys
from argparse import Namespace
from pathlib import Path

from cpt_sgl.cli import display
from cpt_sgl.cli.one_search import show_search
from cpt_sgl.config import load_settings
from cpt_sgl.folder.reader import RunReader
from cpt_sgl.problems.loading import single_problem
from cpt_sgl.runs.runner import on_server, run
from cpt_sgl.runs.servers import Servers

OVERRIDE = re.compile(r"[+~]*[\w.@/-]+=|~[\w.@/]+$")


def main(options: Namespace) -> int:
    question, overrides = question_and_overrides([options.question, *options.overrides])
    settings = load_settings(overrides)
    question = sys.stdin.read() if question == "-" else question
    problem = single_problem(question, options.answer, settings.dataset.task)
    folder = Path(settings.output_dir).expanduser()
    with Servers(folder) as servers, display.Terminal() as terminal:
        summary = run(settings, [problem], on_server(servers), terminal)
    show_search(RunReader(folder))
    display.show_costs(RunReader(folder).results())
    display.show_ending(settings, summary)
    return 1 if summary.failures or (summary.metrics and summary.metrics.unscored) else 0


def question_and_overrides(words: list[str]) -> tuple[str, list[str]]:
    """The question is the first word, unless that is an override and just one other word is not."""
    places = [place for place, word in enumerate(words) if not OVERRIDE.match(word)]
    place = places[0] if len(places) == 1 else 0
    return words[place], words[:place] + words[place + 1 :]
