"""What every system of the study of liars is asked, and what an answer costs it."""

from collections.abc import Iterator, Sequence
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import torch

from attractor_data.files.names import public_name
from attractor_data.sequences.liar_wordings import WORDINGS
from attractor_data.sequences.liars import Story, stories
from attractor_eval.stories import (
    after_examples,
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
MOST_REASONED = 1600  # statements in a test, for a system that writes a line for each: that is slow


class Tests:
    def __init__(self, sources: Sequence[str]) -> None:
        self._files = {public_name(source): read_questions(source) for source in sources}

    def lacks(self, known: dict[str, Any]) -> bool:
        return bool({*self._files, *SHAPES} - known.get("accuracy", {}).keys()) or "answer_seconds" not in known

    def take(
        self, model: Any, tokenizer: Any, known: dict[str, Any], reasons: bool, examples: int | None
    ) -> Iterator[dict[str, Any]]:
        """Yields all that is known after each test, as one can take long.

        With a number of `examples` it is an untrained model, which only has to prefer the right answer.
        """
        words, scores = capitalized_words(tokenizer), dict(known.get("accuracy", {}))
        shown = None if examples is None else stories(examples, 5, seed="examples")
        score = partial(question_accuracy, model, tokenizer, reasons=reasons)
        if shown is not None:
            score = partial(choice_accuracy, model, tokenizer, examples=shown)
        if "answer_seconds" not in known:
            known = known | answer_cost(model, tokenizer, reasons, shown)
        yield (known := known | {"accuracy": scores})
        for name in (name for name in (*self._files, *SHAPES) if name not in scores):
            questions = self._files.get(name) or _drawn(SHAPES[name], scores, words, reasons)
            scores[name] = score(questions) if questions else None
            yield known


def _drawn(shape: Shape, scores: dict[str, float | None], words: Sequence[str], reasons: bool) -> list[str]:
    if shape.after and (scores[shape.after] or 0) < NEAR_CHANCE:
        return []
    count = min(shape.stories, MOST_REASONED // shape.statements) if reasons else shape.stories
    return as_questions(stories(count, shape.statements, shape.chains, wordings=WORDINGS[shape.wordings], words=words))


@torch.no_grad()
def answer_cost(model: Any, tokenizer: Any, reasons: bool, examples: Sequence[Story] | None) -> dict[str, float]:
    """Of one story. The FLOPs are those of one pass over it and what the model wrote, with all of attention."""
    asked = f"Question: {stories(1, STATEMENTS_FOR_COST)[0].text}"
    prompt = tokenizer(asked if examples is None else after_examples(asked, examples), return_tensors="pt")
    room = room_to_answer(prompt.input_ids.shape[1], reasons) if examples is None else 1
    answer = partial(model.generate, **prompt.to(model.device), max_new_tokens=room, do_sample=False)
    text = answer()
    written = text.shape[1] - prompt.input_ids.shape[1]
    return {
        "answer_tokens": written,
        "answer_seconds": median(seconds_of(answer, model.device) for _ in range(1 if reasons else 3)),
        "answer_flops": counted_flops(lambda: model(text[:, :-1], use_cache=False, logits_to_keep=written)),
    }
