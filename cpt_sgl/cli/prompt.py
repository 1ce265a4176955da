"""`cpt prompt`."""

import json
from argparse import Namespace

from cpt_sgl.cli import display
from cpt_sgl.config import load_settings
from cpt_sgl.forecast.preview import preview_requests
from cpt_sgl.model.files import load_chat
from cpt_sgl.problems.control_tokens import control_token_warnings
from cpt_sgl.problems.loading import load_problems
from cpt_sgl.prompts import Prompts
from cpt_sgl.runs.fidelity import fidelity_warnings


def main(options: Namespace) -> int:
    settings = load_settings(options.overrides)
    chat = load_chat(settings.model)
    problems = load_problems(settings.dataset)
    for warning in (
        *fidelity_warnings(settings, Prompts.of(settings), problems),
        *chat.warnings(),
        *control_token_warnings(problems, chat.control_texts),
    ):
        display.warn(warning)
    for name, text in preview_requests(settings, problems[0], chat):
        if options.json:
            print(json.dumps({"request": name, "text": text}))
        else:
            display.say(f"== {name}", "bold")
            print(display.printable(text), end="\n\n")
    return 0
