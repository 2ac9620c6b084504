"""Defines the tests that every model of the `liars` study takes, and measures what one answer costs it.

The exam has the user's files of questions, and then generated stories of growing length. A test can take long, so the
exam reports the scores after each one, and it can continue from the scores of an earlier attempt.

A story is a list of statements such as "Ann lies. Bo says Ann lies.", and a question such as "Does Bo tell the truth?"
A chain is a series of statements in which each is about the speaker of the one before.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import torch

from attractor_data.files.hub_names import public_name
from attractor_data.sequences.liar_wordings import WORDINGS
from attractor_data.sequences.liars import Story, stories
from attractor_eval.stories import (
    as_questions,
    capitalized_words,
    choice_accuracy,
    few_shot_prompt,
    question_accuracy,
    read_questions,
    room_to_answer,
)

from ..loop.counters import counted_flops, seconds_of
from .study import Scores


class GeneratedTest(NamedTuple):
    """A generated test is a set of stories of one shape.

    Attributes:
        num_stories: How many stories the test has.
        num_statements: How many statements each story has.
        num_chains: How many separate chains of statements are interleaved in each story.
        wordings: The key in `WORDINGS` of the phrases that the stories are told in.
        easier_test: The name of an earlier test. A model that was near chance on that one skips this one.
    """

    num_stories: int
    num_statements: int
    num_chains: int = 1
    wordings: str = "plain"
    easier_test: str | None = None


# A test's name heads its column in the report. The last two tell the stories in phrases other than the plain ones.
GENERATED_TESTS = {
    "5": GeneratedTest(100, 5),
    "8": GeneratedTest(100, 8, easier_test="5"),
    "16": GeneratedTest(100, 16, easier_test="8"),
    "32": GeneratedTest(200, 32, easier_test="16"),
    "100 in 10 chains": GeneratedTest(100, 100, num_chains=10, easier_test="8"),
    "300 in 30 chains": GeneratedTest(20, 300, num_chains=30, easier_test="100 in 10 chains"),
    "New verbs": GeneratedTest(100, 5, wordings="new-verbs", easier_test="5"),
    "New wordings": GeneratedTest(100, 5, wordings="new", easier_test="5"),
}
# An accuracy below this counts as near chance, which is 0.5.
NEAR_CHANCE = 0.6
# A model that reasons writes a line for each statement, which is slow. So it gets only this many statements of a test.
MAX_REASONED_STATEMENTS = 1600
# The cost of an answer is measured on one story with this many statements.
STATEMENTS_FOR_COST = 16

# A solved example in the prompt of an untrained model has this many statements.
_STATEMENTS_IN_AN_EXAMPLE = 5
# The time of an answer is the median of this many. A model that reasons is timed only once.
_NUM_TIMINGS = 3


class Candidate(NamedTuple):
    """A candidate is a model that takes the exam.

    Attributes:
        model: The language model.
        tokenizer: Its tokenizer.
        reasons: Whether it was trained to write a line for each statement before its answer.
        num_examples: None for a trained model, which must write the answer itself. An untrained model is shown this
            many solved examples, and it only has to find the right answer likelier than the wrong one.
    """

    model: Any
    tokenizer: Any
    reasons: bool
    num_examples: int | None

    def solved_examples(self) -> Sequence[Story] | None:
        """Returns the solved stories that come before each question, or None for a trained model."""
        if self.num_examples is None:
            return None
        return stories(self.num_examples, _STATEMENTS_IN_AN_EXAMPLE, seed="examples")

    def accuracy(self, questions: Sequence[str]) -> float:
        """Returns the share of the given questions that the model answers correctly."""
        examples = self.solved_examples()
        if examples is None:
            return question_accuracy(self.model, self.tokenizer, questions, reasons=self.reasons)
        return choice_accuracy(self.model, self.tokenizer, questions, examples=examples)


class Exam:
    """The exam gives a model the user's questions and the generated tests.

    Args:
        sources: The user's files of questions and answers. Each becomes a test with the file's name.

    Raises:
        ValueError: If a file has no questions with answers.
    """

    def __init__(self, sources: Sequence[str]) -> None:
        self._questions_by_file = {public_name(source): read_questions(source) for source in sources}
        self._test_names = [*self._questions_by_file, *GENERATED_TESTS]

    def is_complete(self, scores: Scores) -> bool:
        """Returns whether a model's `scores` hold every test of this exam and the cost of an answer."""
        accuracies = scores.get("accuracy", {})
        return "answer_seconds" in scores and all(name in accuracies for name in self._test_names)

    def take(self, candidate: Candidate, earlier_scores: Scores) -> Iterator[Scores]:
        """Gives a model the parts of the exam that it has not taken yet.

        Args:
            candidate: The model.
            earlier_scores: The scores of an earlier attempt, or an empty dictionary.

        Yields:
            All scores so far, first after the cost of an answer and then after each test. `accuracy` holds the
            accuracy of each test by name, or None for a test that was skipped.
        """
        accuracies = dict(earlier_scores.get("accuracy", {}))
        scores = dict(earlier_scores)
        if "answer_seconds" not in scores:
            scores.update(_answer_cost(candidate))
        scores["accuracy"] = accuracies
        yield scores

        for name in self._test_names:
            if name in accuracies:
                continue
            questions: Sequence[str]
            if name in self._questions_by_file:
                questions = self._questions_by_file[name]
            else:
                questions = _generate_questions(GENERATED_TESTS[name], candidate, accuracies)
            accuracies[name] = candidate.accuracy(questions) if questions else None
            yield scores


def _generate_questions(test: GeneratedTest, candidate: Candidate, accuracies: dict[str, float | None]) -> list[str]:
    """Returns the questions of a generated test, or none if the model skipped or failed the easier test."""
    if test.easier_test is not None:
        easier_accuracy = accuracies[test.easier_test]
        if easier_accuracy is None or easier_accuracy < NEAR_CHANCE:
            return []
    num_stories = test.num_stories
    if candidate.reasons:
        num_stories = min(num_stories, MAX_REASONED_STATEMENTS // test.num_statements)
    # Some of the people in the stories are named after capitalized words of the tokenizer's vocabulary.
    name_words = capitalized_words(candidate.tokenizer)
    wordings = WORDINGS[test.wordings]
    return as_questions(stories(num_stories, test.num_statements, test.num_chains, wordings=wordings, words=name_words))


@torch.no_grad()
def _answer_cost(candidate: Candidate) -> dict[str, float]:
    """Measures the tokens, the seconds and the FLOPs that a model takes to answer one story."""
    model = candidate.model
    examples = candidate.solved_examples()
    question = f"Question: {stories(1, STATEMENTS_FOR_COST)[0].text}"
    prompt_text = question if examples is None else few_shot_prompt(question, examples)
    prompt = candidate.tokenizer(prompt_text, return_tensors="pt").to(model.device)
    prompt_length = prompt.input_ids.shape[1]
    # An untrained model only chooses between the answers, so it is charged for a single token.
    max_new_tokens = room_to_answer(prompt_length, candidate.reasons) if examples is None else 1

    generate_answer = partial(model.generate, **prompt, max_new_tokens=max_new_tokens, do_sample=False)
    token_ids = generate_answer()
    num_answer_tokens = token_ids.shape[1] - prompt_length
    num_timings = 1 if candidate.reasons else _NUM_TIMINGS
    seconds = median(seconds_of(generate_answer, model.device) for _ in range(num_timings))
    # The FLOPs are those of one forward pass over the prompt and the answer, with the masked half of attention too.
    flops = counted_flops(lambda: model(token_ids[:, :-1], use_cache=False, logits_to_keep=num_answer_tokens))
    return {"answer_tokens": num_answer_tokens, "answer_seconds": seconds, "answer_flops": flops}
