"""Self-speculative decoding: draft from the proposal alone, then solve the drafted tokens in one pass.

The library does not offer it, because it has no clear win on our trained model. This measures it on yours.
"""

from collections import Counter
from functools import partial
from typing import Any

import torch
from transformers import DynamicCache

from attractor_hub.loading import load_language_model
from harness import arguments_parser, interleaved, ratio, timed
from modeling_attractor.layers import Positions

PROMPTS = ("The cell membrane", "In the nineteenth century,", "A market economy", "The force on an object")
NEW_TOKENS = 64


def greedy(model: Any, tokens: torch.Tensor, **solver: Any) -> torch.Tensor:
    """A bare loop, so that the comparison does not credit drafting with skipping `generate`'s bookkeeping."""
    cache, pending = DynamicCache(config=model.config), tokens
    for _ in range(NEW_TOKENS):
        pending = model(pending, cache=cache, logits_to_keep=1, **solver).logits.argmax(-1)
        tokens = torch.cat([tokens, pending], dim=1)
    return tokens


def speculative(model: Any, tokens: torch.Tensor, depth: int, counts: Counter[str], **solver: Any) -> torch.Tensor:
    """The backbone runs once for each position: verification reuses the drafts' proposals."""
    base, end = model.model, tokens.shape[1] + NEW_TOKENS
    cache, pending = DynamicCache(config=model.config), tokens
    while tokens.shape[1] < end:
        solved, proposals, drafts = cache.get_seq_length(), [], []
        for step in range(depth + 1):
            output = base(pending, cache=cache, solver_max_iter=0, output_hidden_states=True)
            proposals.append(output.hidden_states[-2])
            if step < depth:
                drafts.append(pending := model.lm_head(output.last_hidden_state[:, -1:]).argmax(-1))
        keys = torch.arange(cache.get_seq_length(), device=model.device)
        slots = keys[None, solved:]
        positions = Positions.build(model.config, slots, (keys <= slots[..., None])[:, None], model.dtype)
        solution, _ = base.attractor(
            torch.cat(proposals, 1), positions, slots, cache, model.config.solver_settings(**solver)
        )
        verified = model.lm_head(base.norm(solution.value[:, -depth - 1 :])).argmax(-1)
        accepted = int((verified[:, :-1] == torch.cat(drafts, 1)).cumprod(1).sum())
        counts.update(accepted=accepted, judged=min(accepted + 1, depth))
        cache.crop(accepted - depth)
        tokens, pending = torch.cat([tokens, verified[:, : accepted + 1]], dim=1), verified[:, accepted : accepted + 1]
    return tokens[:, :end]


@torch.no_grad()
def main() -> None:
    parser = arguments_parser(__doc__)
    parser.add_argument("model", help="a trained model")
    arguments = parser.parse_args()
    model, tokenizer = load_language_model(arguments.model, arguments.device)
    prompts = [tokenizer(prompt, return_tensors="pt").input_ids.to(model.device) for prompt in PROMPTS]

    def decode_all(decode: Any) -> list[list[int]]:
        return [decode(model, prompt)[0].tolist() for prompt in prompts]

    budgets: list[dict[str, Any]] = [{"solver_max_iter": 1}, {}]
    for solver in budgets:
        decoders = {"greedy": partial(greedy, **solver)}
        counts = {depth: Counter[str]() for depth in (1, 2, 4)}
        decoders |= {str(depth): partial(speculative, depth=depth, counts=counts[depth], **solver) for depth in counts}
        outputs = {name: decode_all(decode) for name, decode in decoders.items()}
        measures = {name: timed(partial(decode_all, decode), model.device) for name, decode in decoders.items()}
        times = interleaved(measures, arguments.repeats, warm_up=False)
        for depth, count in counts.items():
            same = sum(a == b for a, b in zip(outputs[str(depth)], outputs["greedy"], strict=True))
            print(
                f"{solver or 'default solver'}, {depth} drafted: {count['accepted'] / count['judged']:.0%} accepted, "
                f"{same} of {len(prompts)} texts identical, time ÷ greedy {ratio(times[str(depth)], times['greedy'])}"
            )


if __name__ == "__main__":
    main()
