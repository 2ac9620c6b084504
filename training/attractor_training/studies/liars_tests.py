"""What every system of the study of liars is asked, and what an answer costs it."""

from collections.abc import Sequence
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import torch

from attractor_data.files.names import public_name
from attractor_data.tasks.liars import WORDINGS, stories
from attractor_eval.stories import (
    as_questions,
    capitalized_words,
    choice_accuracy,
    question_accuracy,
    read_questions,
    room_to_answer,
)

from ..loop.counters import counted_flops, seconds_of


class Shape(NamedTuple):
    stories: int
    statements: int
    chains: int = 1
    wordings: str = "plain"
    after: str | None = None  # a system that is near chance on that test is spared this one


SHAPES = {
    "5": Shape(100, 5),
    "8": Shape(100, 8, after="5"),
    "16": Shape(100, 16, after="8"),
    "32": Shape(200, 32, after="16"),
    "100 in 10 chains": Shape(100, 100, 10, after="8"),
    "300 in 30 chains": Shape(20, 300, 30, after="100 in 10 chains"),
    "New verbs": Shape(100, 5, wordings="new-verbs", after="5"),
    "New wordings": Shape(100, 5, wordings="new", after="5"),
}
NEAR_CHANCE, STATEMENTS_FOR_COST = 0.6, 16


class Tests:
    def __init__(self, sources: Sequence[str]) -> None:
        self._files = {public_name(source): read_questions(source) for source in sources}

    def lacks(self, known: dict[str, Any]) -> bool:
        return bool({*self._files, *SHAPES} - known.get("accuracy", {}).keys())

    def take(self, model: Any, tokenizer: Any, known: dict[str, Any], reasons: bool, examples: int | None) -> Any:
        """With a number of `examples` it is an untrained model, which only has to prefer the right answer."""
        words, scores = capitalized_words(tokenizer), dict(known.get("accuracy", {}))
        score = partial(question_accuracy, model, tokenizer, reasons=reasons)
        if examples is not None:
            score = partial(choice_accuracy, model, tokenizer, examples=stories(examples, 5, seed="examples"))
        scores |= {name: score(questions) for name, questions in self._files.items() if name not in scores}
        for name, (count, statements, chains, wordings, after) in SHAPES.items():
            if name not in scores and after and (scores[after] or 0) < NEAR_CHANCE:
                scores[name] = None
            elif name not in scores:
                drawn = stories(count, statements, chains, wordings=WORDINGS[wordings], words=words)
                scores[name] = score(as_questions(drawn))
        cost = {} if known or examples else answer_cost(model, tokenizer, reasons, examples is not None)
        return known | cost | {"accuracy": scores}


@torch.no_grad()
def answer_cost(model: Any, tokenizer: Any, reasons: bool, only_chooses: bool) -> dict[str, float]:
    """Of one story. The FLOPs are those of one pass over it and what the model wrote, with all of attention."""
    prompt = tokenizer(f"Question: {stories(1, STATEMENTS_FOR_COST)[0].text}", return_tensors="pt").to(model.device)
    room = 1 if only_chooses else room_to_answer(prompt.input_ids.shape[1], reasons)
    answer = partial(model.generate, **prompt, max_new_tokens=room, do_sample=False)
    text = answer()
    written = text.shape[1] - prompt.input_ids.shape[1]
    return {
        "answer_tokens": written,
        "answer_seconds": median(seconds_of(answer, model.device) for _ in range(1 if reasons else 3)),
        "answer_flops": counted_flops(lambda: model(text[:, :-1], use_cache=False, logits_to_keep=written)),
    }
