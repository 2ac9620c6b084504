"""Deferred refinement on a trained model, and the same drafts replayed at 140m against the baseline."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor

from attractor_hub.loading import load_language_model
from decode import report, seconds_a_token, unsliced
from harness import arguments_parser, attractor, baseline, interleaved, ratio, timed
from modeling_attractor.drafting import Drafter

PROMPTS = ("The cell membrane", "In the nineteenth century,", "A market economy", "The force on an object")
NEW_TOKENS = 32
_REPLAYED_TOKENS = 2 * (NEW_TOKENS - 1)  # those of the first two prompts
# A small model's greedy text repeats itself, which would flatter the drafts.
GREEDY: dict[str, Any] = {"do_sample": False, "repetition_penalty": 1.3}
SAMPLED: dict[str, Any] = {"do_sample": True}


class Round(NamedTuple):
    allowed: int
    drafted: int
    accepted: int


def recorded(action: Callable[[], Any]) -> tuple[Any, list[Round]]:
    rounds, update = [], Drafter.update_candidate_strategy

    def record(drafter: Drafter, input_ids: Tensor, scores: Tensor, matches: int) -> None:
        if drafter.model_kwargs_overrides:  # not the prompt's
            rounds.append(Round(drafter._allowed, scores.shape[1] - 1, int(matches)))
        update(drafter, input_ids, scores, matches)

    with patch.object(Drafter, "update_candidate_strategy", record):
        return action(), rounds


def replayed(measure: Callable[[], float], rounds: list[Round]) -> float:
    """Random weights cannot decide which drafts are right. Here the right token is always 0."""
    left, choices = iter(rounds), list[int]()

    def next_round(drafter: Drafter, *_: Any) -> None:
        drafter._allowed, drafted, accepted = next(left, (0, 0, 0))
        choices[:] = [1] * (drafted - accepted) + [0] * accepted

    def choose(_drafter: Drafter, score: Tensor) -> Tensor | None:
        return torch.full((1, 1), choices.pop(), device=score.device) if choices else None

    with patch.multiple(Drafter, update_candidate_strategy=next_round, _choose=choose):
        return measure()


def on_the_trained_model(model: Any, prompts: list[Tensor], repeats: int) -> dict[int, list[Round]]:
    """Returns the greedy rounds, by the passes of a draft."""

    def decode(**options: Any) -> list[list[int]]:
        torch.manual_seed(0)
        return [model.generate(ids, max_new_tokens=NEW_TOKENS, **options)[0].tolist() for ids in prompts]

    greedy_rounds = {}
    for name, search in {"greedy": GREEDY, "sampled": SAMPLED}.items():
        plain = partial(decode, eos_token_id=None, **search)
        for passes in (0, 1):
            exit_layer = model.config.num_backbone_layers + passes * model.config.num_attractor_layers
            drafting = partial(plain, assistant_early_exit=exit_layer)
            texts, rounds = recorded(drafting)
            times = interleaved({"plain": timed(plain, model.device), "drafts": timed(drafting, model.device)}, repeats)
            drafted, accepted = sum(one.drafted for one in rounds), sum(one.accepted for one in rounds)
            print(f"{name}, drafts of {passes} passes: {accepted} of {drafted} accepted", end=", ")
            print(f"{1 + accepted / len(rounds):.1f} tokens a solve", end=", ")
            print(f"time ÷ plain {ratio(times['drafts'], times['plain'])}")
            if search is GREEDY:
                greedy_rounds[passes] = rounds
                print(f"  {sum(a == b for a, b in zip(texts, plain(), strict=True))} of {len(texts)} texts identical")
    return greedy_rounds


def main() -> None:
    parser = arguments_parser(__doc__)
    parser.add_argument("model", help="a trained model")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    model, tokenizer = load_language_model(arguments.model, arguments.device)
    prompts = [tokenizer(prompt, return_tensors="pt").input_ids.to(model.device) for prompt in PROMPTS]
    rounds = on_the_trained_model(model, prompts, arguments.repeats)

    ours, plain = attractor(arguments.device), baseline(arguments.device)
    forced: dict[str, Any] = {"tokens": _REPLAYED_TOKENS, "sequence_bias": {(0,): 1e4}}
    measures = {"baseline": seconds_a_token(plain, 1, 512, **forced)}
    for passes, script in rounds.items():
        measure = seconds_a_token(ours, 1, 512, assistant_early_exit=ours.config.num_backbone_layers + passes, **forced)
        measures[f"drafts of {passes} passes"] = unsliced(partial(replayed, measure, script))
    report("The greedy drafts at 140m, 6 passes, one thread, 512-token prompt", measures, arguments.repeats)


if __name__ == "__main__":
    main()
