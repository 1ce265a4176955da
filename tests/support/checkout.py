"""A folder of the shape in which we read the authors' repository, with words of our own."""

PROGRAM = r"""
raise SystemExit("nothing here may be run")
DEFAULT_MATH_PROMPT = "Box it: \\boxed{}."
WORKER_PROMPT = "Mind the hints.\n"

def instructions():
    return rf"Distil {'it'}." + "\n"

RULES = instructions()

def generate_worker_writes():
    sampling = dict(stop=["[/BB_WRITE]"])
    turns = [
        {"role": "system", "content": RULES},
        {"role": "user", "content": f"A\n{history_broadcast_text}\n{question}|{assistant_text}\n"},
        {"role": "assistant", "content": "[BB_WRITE]\n"},
    ]
"""
BLACKBOARD = r"""
BB_PLACEHOLDER = "<hints>\nbare\n</hints>"

def format_blackboard_broadcast_from_items(notes):
    lines = []
    lines.append("<hints>")
    lines.append("bare")
    lines.append("%d/%s: %s" % (n["id"], n["type"], n["text"]))
    lines.append("</hints>")

def format_history_broadcast(notes):
    lines = ["<mine>"]
    lines.append("bare")
    lines.append("%d/%s: %s" % (n["id"], n["type"], n["text"]))
    lines.append("</mine>")
"""


def write_checkout(folder, old="", new=""):
    """With the first `old` in each file replaced by `new`."""
    files = {"code/qwen/math.py": PROGRAM, "code/cpt_core/blackboard.py": BLACKBOARD}
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text.replace(old, new, 1))
    (folder / "requirements.txt").write_text("torch\n")
    return folder
