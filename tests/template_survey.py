"""Checks conversations against the chat templates that TRL ships. `python tests/template_survey.py` does all.

The prompt comes from transformers' own `apply_chat_template`, and what must or must not be scored from the words of the
conversation, each of which is unique.
"""

import logging
import re
from collections import Counter
from importlib.util import find_spec
from itertools import compress
from pathlib import Path

from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from attractor_data.text.document_types import Chat
from attractor_data.tokenization.encoder import DocumentEncoder

TEMPLATES = Path(find_spec("trl").origin).parent / "chat_templates"
PARAMETERS = {"type": "object", "properties": {"plant": {"type": "string", "description": "A plant."}}}
TOOLS = [{"type": "function", "function": {"name": "find_bed", "description": "Finds it.", "parameters": PARAMETERS}}]


def user(number):
    return {"role": "user", "content": f"QUESTION{number}"}


def answer(number, reasons=False):
    reasoning = dict.fromkeys(("reasoning_content", "reasoning", "thinking"), f"THOUGHT{number}") if reasons else {}
    return {"role": "assistant", "content": f"ANSWER{number}", **reasoning}


def call(*numbers, says=False, reasons=False):
    calls = [
        {
            "id": f"call0000{n}",
            "type": "function",
            "function": {"name": "find_bed", "arguments": {"plant": f"PLANT{n}"}},
        }
        for n in numbers
    ]
    return answer(numbers[0], reasons) | {"tool_calls": calls} | ({} if says else {"content": ""})


def result(number):
    return {"role": "tool", "name": "find_bed", "tool_call_id": f"call0000{number}", "content": f"RESULT{number}"}


CONVERSATIONS = {
    "an answer": [user(1), answer(1)],
    "two answers": [user(1), answer(1), user(2), answer(2)],
    "a question left open": [user(1), answer(1), user(2)],
    "reasoning": [user(1), answer(1, reasons=True)],
    "earlier reasoning": [user(1), answer(1, reasons=True), user(2), answer(2)],
    "a call": [user(1), call(1)],
    "a result": [user(1), call(1), result(1), answer(2)],
    "an empty result": [user(1), call(1), result(1) | {"content": ""}, answer(2)],
    "two results and a remark": [user(1), call(1, 2, says=True), result(1), result(2), answer(3)],
    "results and reasoning": [user(1), call(1, reasons=True), result(1), answer(2, reasons=True)],
    "two rounds": [user(1), call(1), result(1), answer(2), user(3), call(3), result(3), answer(4)],
}


def tokenizer_with(name):
    """Returns a tokenizer of bytes that has one of TRL's templates, and the control tokens that it uses."""
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    backend = Tokenizer(models.BPE({character: index for index, character in enumerate(alphabet)}, []))
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    backend.decoder = decoders.ByteLevel()
    template = (TEMPLATES / f"{name}.jinja").read_text(encoding="utf-8")
    control_tokens = set(re.findall(r'<[|｜][\w"▁]+[|｜]?>|<\w+\|>|<\w+_of_\w+>', template))
    backend.add_special_tokens(sorted(control_tokens))
    return PreTrainedTokenizerFast(tokenizer_object=backend, bos_token="<s>", eos_token="</s>", chat_template=template)


def texts_of(encoder, messages, tools=None, prompt_turns=0):
    """Returns the training text of a conversation, and the part of it that is scored."""
    example = encoder.example(Chat.of(messages, tools, prompt_turns))
    return encoder.decode(example.ids), encoder.decode(list(compress(*example)))


def check(tokenizer, encoder, messages):
    """Asserts that a conversation trains rightly. It raises a ValueError if the conversation is refused."""
    tools = TOOLS if any("tool_calls" in message for message in messages) else None
    text, scored = texts_of(encoder, messages, tools)
    last_answer = max(index for index, message in enumerate(messages) if message["role"] == "assistant")
    options = {"tools": tools, "add_generation_prompt": True, "tokenize": False}
    try:
        prompt = tokenizer.apply_chat_template(messages[:last_answer], **options)
    except TypeError:  # This template takes the arguments of a call only as a string.
        prompt = encoder.decode(encoder.prompt(messages[:last_answer], tools))
    assert text.startswith(prompt), (prompt, text)
    assert not re.search(r"RESULT|QUESTION|response:|Finds it", scored), (text, scored)
    written = r"(?:ANSWER|PLANT)\d"
    assert re.findall(written, scored) == re.findall(written, text), (text, scored)
    # Reasoning before the prompt is left to the template, whose own marks may pass over it.
    assert all(thought in scored for thought in re.findall(r"THOUGHT\d", text.removeprefix(prompt))), (text, scored)
    assert set(re.findall(r"(?:ANSWER|PLANT|RESULT)\d", str(messages))) <= set(re.findall(r"[A-Z]+\d", text)), text


def survey():
    """Prints how many templates pass and refuse each conversation, and returns whether none trains wrongly."""
    counts = {kind: Counter() for kind in CONVERSATIONS}
    reasons = Counter()
    for path in sorted(TEMPLATES.glob("*.jinja")):
        tokenizer = tokenizer_with(path.stem)
        encoder = DocumentEncoder(tokenizer, "answers")
        for kind, messages in CONVERSATIONS.items():
            try:
                check(tokenizer, encoder, messages)
                counts[kind]["pass"] += 1
            except ValueError as error:
                counts[kind]["refused"] += 1
                reasons[re.split(r"[,.\[']", str(error))[0]] += 1
            except AssertionError as error:
                counts[kind]["wrong"] += 1
                print(f"WRONG: {path.stem}, {kind}: {error}")
    for kind, count in counts.items():
        print(f"{kind}: {count['pass']} pass, {count['refused']} refused, {count['wrong']} wrong")
    for reason, count in reasons.most_common():
        print(f"{count} refusals: {reason}")
    return not any(count["wrong"] for count in counts.values())


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    raise SystemExit(0 if survey() else 1)
