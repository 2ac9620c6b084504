"""Measures `eval core`, `eval perplexity` and `eval answers` against what a user would write or pick instead.

    python benchmarks/scoring.py runs/mine --bundle eval_bundle

CORE is compared with lm-eval, which reads each choice's prompt whole. Perplexity is compared with a plain loop over
many short documents and one long one. Answers are compared with `generate` on batches of prompts that are sorted by
length. The two sides take turns, and a round times each of them once.
"""

import random
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import torch

from attractor_data.text.document_types import Completion
from attractor_data.text.python_reference import PythonReferenceCorpus
from attractor_data.tokenization.encoder import DocumentEncoder
from attractor_eval.answers import answers
from attractor_eval.core.likelihoods import LikelihoodScorer
from attractor_eval.core.scoring import read_rows, row_requests
from attractor_eval.core.tasks import CORE
from attractor_eval.harness import harness_model
from attractor_eval.model_properties import context_length
from attractor_eval.perplexity import perplexity
from attractor_hub import load_language_model
from harness import benchmark_parser, format_ratio, prepare_process, take_turns, timer_for

BATCH_SIZE = 8
NUM_NEW_TOKENS = 16
# The work of our side, and that of the other.
Sides = tuple[Callable[[], Any], Callable[[], Any]]


def texts_of_lengths(lengths: list[int]) -> list[str]:
    """Returns a different passage of Python's language reference for each of `lengths`, which are in characters."""
    text = "".join(PythonReferenceCorpus())
    starts = random.Random(0).sample(range(len(text) - max(lengths)), len(lengths))
    return [text[start : start + length] for start, length in zip(starts, lengths, strict=True)]


def core_sides(model: Any, tokenizer: Any, bundle: Path, size: int) -> Sides:
    """Returns the scoring of `size` rows of ten-shot HellaSwag in `bundle`, by us and by lm-eval, with one `model`."""
    (task,) = [task for task in CORE if task.label == "hellaswag"]
    rows = read_rows(bundle / task.file, task)
    encoder = DocumentEncoder(tokenizer)
    questions = [row_requests(model, encoder, task, rows, index, seed=1234) for index in range(size)]
    scorer = LikelihoodScorer(model, BATCH_SIZE)
    harness = harness_model(model, tokenizer, BATCH_SIZE)
    # The None is the key under which lm-eval would cache a request.
    requests = [(None, list(context), list(scored)) for question in questions for context, scored in question]
    return lambda: scorer.score(questions), lambda: harness._loglikelihood_tokens(requests, disable_tqdm=True)


def perplexity_sides(model: Any, tokenizer: Any, size: int) -> Sides:
    """Returns the scoring of 16 · `size` short documents and a long one, by us and by a loop, with one `model`."""
    lengths = random.Random(0).choices(range(40, 120), k=16 * size)
    documents = texts_of_lengths([*lengths, min(4000, context_length(model) - 8)])

    def plain_loop() -> None:
        """Computes each document's loss by itself."""
        for document in documents:
            input_ids = tokenizer(document, return_tensors="pt").input_ids.to(model.device)
            model(input_ids, labels=input_ids, use_cache=False).loss.item()

    return lambda: perplexity(model, tokenizer, documents, BATCH_SIZE), plain_loop


def answer_sides(model: Any, tokenizer: Any, size: int) -> Sides:
    """Returns the answering of 8 · `size` prompts of mixed length, by us and by `generate`, with one `model`."""
    generator = random.Random(0)
    longest = min(2000, context_length(model) // 2)
    prompts = texts_of_lengths([int(30 * (longest / 30) ** generator.random()) for _ in range(8 * size)])
    questions = [Completion.of(prompt, " yes") for prompt in prompts]
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token

    def sorted_batches() -> None:
        """Answers the prompts from the shortest to the longest."""
        ordered = sorted(prompts, key=len)
        for first in range(0, len(ordered), BATCH_SIZE):
            batch = tokenizer(
                ordered[first : first + BATCH_SIZE], padding=True, padding_side="left", return_tensors="pt"
            )
            output = model.generate(**batch.to(model.device), max_new_tokens=NUM_NEW_TOKENS, do_sample=False)
            tokenizer.batch_decode(output)

    return lambda: answers(model, tokenizer, questions, BATCH_SIZE, max_new_tokens=NUM_NEW_TOKENS), sorted_batches


@torch.no_grad()
def main() -> None:
    """Runs the benchmark."""
    parser = benchmark_parser(__doc__, repeats=3)
    parser.add_argument("model", help="a saved language model")
    parser.add_argument("--bundle", type=Path, help="the folder of CORE's data; without it, CORE is left out")
    parser.add_argument("--size", type=int, default=2, help="a factor on the amount of work (default: 2)")
    arguments = parser.parse_args()
    prepare_process()
    model, tokenizer = load_language_model(arguments.model, arguments.device)

    comparisons = {
        "perplexity ÷ a plain loop": perplexity_sides(model, tokenizer, arguments.size),
        "answers ÷ generate on sorted batches": answer_sides(model, tokenizer, arguments.size),
    }
    if arguments.bundle:
        comparisons["CORE ÷ lm-eval"] = core_sides(model, tokenizer, arguments.bundle, arguments.size)
    perplexity(model, tokenizer, ["One short call warms the model up."])
    for name, (ours, theirs) in comparisons.items():
        timers = {"ours": timer_for(ours, model.device), "theirs": timer_for(theirs, model.device)}
        seconds = take_turns(timers, arguments.repeats, warm_up=False)
        ratio = format_ratio(seconds["ours"], seconds["theirs"])
        print(f"{name}, which takes {median(seconds['theirs']):.1f} s: {ratio}", flush=True)


if __name__ == "__main__":
    main()
