"""Small chat templates of our own, in the formats of real families."""

from experiments.support.tiny import CHATML, CONTROLS

CHANNELS = (
    "<|start|>system<|message|>Date: {{ strftime_now('%Y-%m-%d') }} "
    "Effort: {{ reasoning_effort | default('medium') }}<|end|>"
    "{% for m in messages %}{% if m.thinking %}"
    "<|start|>assistant<|channel|>analysis<|message|>{{ m.thinking }}<|end|>{% endif %}"
    "<|start|>{{ m.role }}{{ '<|channel|>final' if m.role == 'assistant' }}"
    "<|message|>{{ m.content }}<|end|>{% endfor %}"
    "{% if add_generation_prompt %}<|start|>assistant{% endif %}"
)
CHANNEL_CONTROLS = ("<|start|>", "<|message|>", "<|channel|>", "<|end|>", "<|call|>", "<|return|>")
# Its instruction to think gives way to any system turn.
INSTRUCTING = (
    "{% if messages[0].role != 'system' %}Draft in [THINK][/THINK] first.{% endif %}" + CHATML
)
# It opens a reply after every user turn.
EAGER = (
    "{% for m in messages %}{% if m.role == 'user' %}<U>{{ m.content }}<A>"
    "{% else %}{{ m.content.split('</think>')[-1] }}{{ '<|im_end|>' if m.role == 'assistant' }}"
    "{% endif %}{% endfor %}"
)
SWITCHED_OFF = CHATML + "{{ '<think>' if thinking else '</think>' }}"
# Of no family that we know.
NOVEL = CHATML.replace(
    "{{ m.content }}", "{{ '(muse)' ~ m.reasoning ~ '(speak)' if m.reasoning }}{{ m.content }}"
)
TAGGED = "Use <|inner_reasoning_start|> and <|inner_reasoning_end|>." + CHATML


def controls_of(template):
    return CHANNEL_CONTROLS if template == CHANNELS else CONTROLS
