"""Where a solve's time goes: the solver's own arithmetic, and the tokens that have already stopped."""

from collections.abc import Callable
from statistics import median
from typing import Any
from unittest.mock import patch

import torch

from attractor_data.text.corpus import open_corpus
from attractor_data.text.split import Split
from attractor_eval.encoding import DocumentEncoder
from attractor_hub.loading import load_language_model
from harness import arguments_parser, attractor, clock, interleaved, ratio, timed
from modeling_attractor import attractor as attractor_module
from modeling_attractor.solver import Running

BATCH_TOKENS = 4096


def spent_in(owner: Any, method: str, device: torch.device, total: list[float]) -> Any:
    """A patch that adds the method's time to `total[0]`."""
    original = getattr(owner, method)

    def measured(*args: Any, **kwargs: Any) -> Any:
        started = clock(device)
        result = original(*args, **kwargs)
        total[0] += clock(device) - started
        return result

    return patch.object(owner, method, measured)


def own_share(model: Any, action: Callable[[], Any]) -> float:
    """The share of the solve that is spent outside the map."""
    solving, mapping, module = [0.0], [0.0], model.model.attractor
    with spent_in(module, "forward", model.device, solving), spent_in(module, "map", model.device, mapping):
        action()
    return 1 - mapping[0] / solving[0]


def compare_dropping(name: str, action: Callable[[], Any], device: torch.device, repeats: int) -> None:
    def every_token() -> None:
        with patch.object(attractor_module, "PICK_BELOW", 0):
            action()

    times = interleaved({"all": timed(every_token, device), "running": timed(action, device)}, repeats)
    print(f"{name}: every token in every pass ÷ running tokens only: {ratio(times['all'], times['running'])}")


def replay_at_full_width(wide: Any, iterations: torch.Tensor) -> Callable[[], Any]:
    """A forward pass whose tokens stop where a trained model's did, which random weights cannot decide."""

    def scripted(one_pass: Any, _pure: Any, start: torch.Tensor, *args: Any, **kwargs: Any) -> Any:
        one_pass(start, None)
        for done in range(1, int(iterations.max())):
            one_pass(start, Running(iterations > done, int((iterations > done).sum(1).max())))
        raise StopIteration

    def forward() -> None:
        try:
            with patch.object(attractor_module, "solve_with_gradient", scripted):
                wide.model(torch.zeros_like(iterations), use_cache=False, solver_tol=1e-3)
        except StopIteration:
            return

    return forward


@torch.no_grad()
def main() -> None:
    parser = arguments_parser(__doc__)
    parser.add_argument("model", help="a trained model")
    parser.add_argument("--data", required=True, help="the text it was trained on; held-out documents are used")
    arguments = parser.parse_args()
    device, repeats = arguments.device, arguments.repeats

    wide = attractor(device)
    prompt = torch.randint(wide.config.vocab_size, (1, 512), device=device)
    cache = wide(prompt, logits_to_keep=1).cache
    # A tolerance that is never met, so that the stopping rule is paid for too.
    budget = {"solver_tol": 1e-30, "solver_min_iter": 1}
    for name, action in (
        ("512 tokens", lambda: wide.model(prompt, use_cache=False, **budget)),
        ("one cached token", lambda: wide.model(prompt[:, :1], cache=cache, **budget)),
    ):
        print(f"140m, {name}: the solver's own share is {median(own_share(wide, action) for _ in range(repeats)):.1%}")

    model, tokenizer = load_language_model(arguments.model, device)
    encoder, length = DocumentEncoder(tokenizer), model.config.max_position_embeddings
    documents = encoder.encode(Split.hold_out(open_corpus(arguments.data), 200).validation)
    rows = [(encoder.opening + ids)[:length] for ids in documents if len(ids) >= length]
    batch = torch.tensor(rows[: BATCH_TOKENS // length], device=device)
    iterations = model.model(batch).solver_iterations
    print(f"trained, {tuple(batch.shape)}: mean {iterations.float().mean():.1f} iterations, slowest {iterations.max()}")
    share = median(own_share(model, lambda: model.model(batch, use_cache=False)) for _ in range(repeats))
    print(f"trained: the solver's own share, which all tokens pay in every pass, is {share:.1%}")
    compare_dropping("trained, to the logits", lambda: model(batch, use_cache=False), device, 4 * repeats)
    compare_dropping("trained, to the equilibrium", lambda: model.model(batch, use_cache=False), device, 4 * repeats)
    replay = replay_at_full_width(wide, iterations[: max(1, 512 // length)])
    compare_dropping("the same stops at 140m, to the equilibrium", replay, device, repeats)


if __name__ == "__main__":
    main()
