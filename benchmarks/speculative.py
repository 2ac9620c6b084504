"""Measures what drafting gains in `generate`, on a small trained model and at 140m.

    python benchmarks/speculative.py runs/tiny --repeats 7

With drafting, the model guesses several tokens from 0 or 1 iterations, and then checks them all in one solve. The first
part times this on a trained model, and records how many drafted tokens each solve accepted. The second part replays
that record on a model of 140m with random weights, against a plain Transformer.

This is speculative decoding in which the model is its own assistant. A solve iterates the attractor's layers to their
fixed point, so a guess from few iterations is cheap. 140m is the preset with 140 million parameters. The things that
are compared take turns, and a round times each of them once.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor

from attractor_hub.loading import load_language_model
from harness import Timer, benchmark_parser, format_ratio, prepare_process, take_turns, timer_for
from modeling_attractor.drafting import Drafter
from random_models import attractor_model, baseline_model
from workloads import decoding_timer, print_decoding_times, without_slicing

PROMPTS = ("The cell membrane", "In the nineteenth century,", "A market economy", "The force on an object")
NUM_NEW_TOKENS = 32
DRAFT_ITERATIONS = (0, 1)
# A search is a way of choosing each token, given as arguments of `generate`.
SEARCHES: dict[str, dict[str, Any]] = {
    # Without the penalty, a small model's greedy text repeats itself, which would flatter the drafts.
    "greedy": {"do_sample": False, "repetition_penalty": 1.3},
    "sampled": {"do_sample": True},
}

# The replay covers the first two prompts. The first new token of each comes from the solve of its prompt.
NUM_REPLAYED_TOKENS = 2 * (NUM_NEW_TOKENS - 1)
REPLAY_PROMPT_LENGTH = 512
# Random weights cannot tell which drafts are right, so in the replay a large bias always makes the same token win.
RIGHT_TOKEN = 0
WRONG_TOKEN = 1
FORCE_RIGHT_TOKEN = {(RIGHT_TOKEN,): 1e4}


class Draft(NamedTuple):
    """A draft is a run of guessed tokens that one solve checked.

    Attributes:
        num_allowed: The most tokens that the drafter could have guessed.
        num_drafted: The tokens that it guessed.
        num_accepted: The guessed tokens that were right, up to the first wrong one.
    """

    num_allowed: int
    num_drafted: int
    num_accepted: int


@contextmanager
def record_drafts() -> Iterator[list[Draft]]:
    """Yields a list that collects every draft that `generate` checks within the `with` block."""
    drafts: list[Draft] = []
    original_update = Drafter.update_candidate_strategy

    def update_and_record(drafter: Drafter, input_ids: Tensor, scores: Tensor, num_matches: int) -> None:
        # The solve of the prompt is reported here too, before anything has been drafted.
        """Records a draft. transformers calls this method of the drafter after each solve that checks one."""
        has_drafted = bool(drafter.model_kwargs_overrides)
        if has_drafted:
            drafts.append(Draft(drafter._allowed, scores.shape[1] - 1, int(num_matches)))
        original_update(drafter, input_ids, scores, num_matches)

    with patch.object(Drafter, "update_candidate_strategy", update_and_record):
        yield drafts


def replay_drafts(timer: Timer, drafts: list[Draft]) -> float:
    """Runs a timer of decoding, and makes the drafter repeat recorded drafts in place of its own guesses.

    Args:
        timer: A timer of `generate` with drafting, in which `RIGHT_TOKEN` always wins.
        drafts: The drafts to repeat. After the last one, nothing more is drafted.

    Returns:
        The timer's seconds.
    """
    remaining_drafts = iter(drafts)
    planned_tokens: list[int] = []

    def plan_next_draft(drafter: Drafter, *_: Any) -> None:
        """Takes the next recorded draft, and plans as many right and wrong tokens as it had."""
        draft = next(remaining_drafts, Draft(0, 0, 0))
        drafter._allowed = draft.num_allowed
        num_rejected = draft.num_drafted - draft.num_accepted
        planned_tokens[:] = [RIGHT_TOKEN] * draft.num_accepted + [WRONG_TOKEN] * num_rejected

    def choose_planned_token(_drafter: Drafter, scores: Tensor) -> Tensor | None:
        """Stands in for the drafter's guess. It returns the next planned token, or None to end the draft."""
        if not planned_tokens:
            return None
        return torch.full((1, 1), planned_tokens.pop(0), device=scores.device)

    with patch.multiple(Drafter, update_candidate_strategy=plan_next_draft, _choose=choose_planned_token):
        return timer()


def _exit_layer(config: Any, draft_iterations: int) -> int:
    """Returns the value of `assistant_early_exit` that drafts from a number of iterations.

    That argument of `generate` counts layers: those of the backbone, and then the attractor's once for each iteration.
    """
    return config.num_backbone_layers + draft_iterations * config.num_attractor_layers


def _generate_texts(model: Any, prompts: list[Tensor], **options: Any) -> list[list[int]]:
    """Continues every prompt by the same number of tokens, with the same random draws in every call."""
    torch.manual_seed(0)
    texts = []
    for prompt_ids in prompts:
        token_ids = model.generate(prompt_ids, max_new_tokens=NUM_NEW_TOKENS, eos_token_id=None, **options)
        texts.append(token_ids[0].tolist())
    return texts


def measure_drafting(model: Any, prompts: list[Tensor], search: str, iterations: int, repeats: int) -> list[Draft]:
    """Prints how many drafted tokens a trained model accepts, and its time as a ratio to plain generation.

    Args:
        model: The trained model.
        prompts: The token ids of each prompt, of shape (1, length).
        search: The way of choosing tokens, as a key of `SEARCHES`.
        iterations: The number of iterations that a draft is made from.
        repeats: The number of rounds.

    Returns:
        The drafts that the model made.
    """
    generate_plainly = partial(_generate_texts, model, prompts, **SEARCHES[search])
    generate_with_drafts = partial(generate_plainly, assistant_early_exit=_exit_layer(model.config, iterations))
    with record_drafts() as drafts:
        drafted_texts = generate_with_drafts()
    timers = {
        "plain": timer_for(generate_plainly, model.device),
        "drafting": timer_for(generate_with_drafts, model.device),
    }
    seconds = take_turns(timers, repeats)

    num_drafted = sum(draft.num_drafted for draft in drafts)
    num_accepted = sum(draft.num_accepted for draft in drafts)
    tokens_per_solve = 1 + num_accepted / len(drafts)  # Every solve also yields one token of its own.
    print(
        f"{search}, drafts from {iterations} iteration(s): {num_accepted} of {num_drafted} accepted, "
        f"{tokens_per_solve:.1f} tokens a solve, time ÷ plain {format_ratio(seconds['drafting'], seconds['plain'])}"
    )
    if search == "greedy":
        pairs = zip(drafted_texts, generate_plainly(), strict=True)
        num_identical = sum(drafted_text == plain_text for drafted_text, plain_text in pairs)
        print(f"  {num_identical} of {len(prompts)} texts identical")
    return drafts


def replay_at_140m(drafts_by_iterations: dict[int, list[Draft]], device: torch.device, repeats: int) -> None:
    """Prints the time for a token at 140m with recorded drafts, as a ratio to a plain Transformer's.

    Args:
        drafts_by_iterations: The recorded drafts, by the number of iterations that they were made from.
        device: The device to measure on.
        repeats: The number of rounds.
    """
    attractor = attractor_model(device)
    baseline = baseline_model(device)
    make_timer = partial(
        decoding_timer,
        batch_size=1,
        prompt_length=REPLAY_PROMPT_LENGTH,
        num_tokens=NUM_REPLAYED_TOKENS,
        sequence_bias=FORCE_RIGHT_TOKEN,
    )
    timers = {"baseline": make_timer(baseline)}
    for iterations, drafts in drafts_by_iterations.items():
        timer = make_timer(attractor, assistant_early_exit=_exit_layer(attractor.config, iterations))
        # On a CPU our layers slice their matrix products over the cores. The baseline does not, so that is turned off.
        timers[f"drafts from {iterations} iteration(s)"] = without_slicing(partial(replay_drafts, timer, drafts))
    title = f"The greedy drafts at 140m, 6 iterations, one thread, {REPLAY_PROMPT_LENGTH}-token prompt"
    print_decoding_times(title, timers, repeats)


def main() -> None:
    """Runs the benchmark."""
    parser = benchmark_parser(__doc__, repeats=5)
    parser.add_argument("model", help="the folder of a trained language model")
    arguments = parser.parse_args()
    prepare_process()
    torch.set_num_threads(1)
    model, tokenizer = load_language_model(arguments.model, arguments.device)
    prompts = [tokenizer(prompt, return_tensors="pt").input_ids.to(model.device) for prompt in PROMPTS]

    greedy_drafts = {}
    for search in SEARCHES:
        for iterations in DRAFT_ITERATIONS:
            drafts = measure_drafting(model, prompts, search, iterations, arguments.repeats)
            if search == "greedy":
                greedy_drafts[iterations] = drafts
    replay_at_140m(greedy_drafts, arguments.device, arguments.repeats)


if __name__ == "__main__":
    main()
