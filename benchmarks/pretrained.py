"""What an attractor costs on a pretrained model: decoding against the backbone, and a frozen step against LoRA's."""

import copy
from collections.abc import Callable
from functools import partial
from statistics import fmean, median
from typing import Any

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer

from attractor_hub.loading import load_language_model
from attractor_training.loop.counters import allocated_peak
from decode import Stopwatch, report, unsliced
from harness import arguments_parser, interleaved, ratio, timed
from modeling_attractor import AttractorForCausalLM
from modeling_attractor.losses import summed_cross_entropy

PROMPT = "The cell membrane separates the inside of the cell from its surroundings, and decides what may pass. " * 7
NEW_TOKENS, BATCH = 4, (2, 512)
SIX_PASSES = {"solver_tol": 0, "solver_max_iter": 6}


def seconds_a_token(model: Any, ids: torch.Tensor, **solver: Any) -> Callable[[], float]:
    with torch.no_grad():
        past = model(ids[:, :-1], **solver).cache

    def measure() -> float:
        watch, budget = Stopwatch(model.device), {"max_new_tokens": NEW_TOKENS + 1, "eos_token_id": None}
        model.generate(
            ids, attention_mask=torch.ones_like(ids), cache=copy.deepcopy(past), streamer=watch, **budget, **solver
        )
        return (watch.times[-1] - watch.times[1]) / NEW_TOKENS

    return measure


def decoding(backbone: Any, ours: Any, trained: str | None, repeats: int) -> None:
    tokenizer = AutoTokenizer.from_pretrained(backbone.name_or_path)
    ids = tokenizer(PROMPT + "Proteins", return_tensors="pt").input_ids.to(backbone.device)
    measures = {
        "backbone": seconds_a_token(backbone, ids),
        "6 passes": unsliced(seconds_a_token(ours, ids, **SIX_PASSES)),
        "6 passes, sliced over the cores": seconds_a_token(ours, ids, **SIX_PASSES),
    }
    if trained:
        model = load_language_model(trained, backbone.device)[0].float()
        for weight in model.parameters():  # out of the file's mapping, as the backbone's are
            weight.data = weight.data.clone()
        passes = model.generate(ids, max_new_tokens=NEW_TOKENS + 1, return_dict_in_generate=True).solver_iterations
        measures[f"trained, {fmean(passes[0, 1:].tolist()):.1f} passes"] = unsliced(seconds_a_token(model, ids))
    report(f"{torch.get_num_threads()} thread(s), {ids.shape[1]}-token prompt", measures, repeats)


def with_lora(backbone: Any, weights: int) -> Any:
    """With the rank that comes nearest to that many trained weights."""
    linears = [module for module in backbone.base_model.modules() if isinstance(module, torch.nn.Linear)]
    rank = round(weights / sum(module.in_features + module.out_features for module in linears))
    return get_peft_model(copy.deepcopy(backbone), LoraConfig(r=rank, target_modules="all-linear")).get_base_model()


def training(backbone: Any, ours: Any, repeats: int) -> None:
    lora = with_lora(backbone, ours.num_parameters(only_trainable=True)).train()
    ids, targets = torch.randint(backbone.config.vocab_size, (2, *BATCH), device=backbone.device)

    def lora_loss() -> torch.Tensor:
        return summed_cross_entropy(lora.base_model(ids, use_cache=False)[0], lora.lm_head.weight, targets)

    def our_loss() -> torch.Tensor:
        return ours(ids, shift_labels=targets, skip_logits=True, num_items_in_batch=1, **SIX_PASSES).loss

    def step(loss: Callable[[], torch.Tensor], optimizer: torch.optim.Optimizer) -> None:
        loss().backward()
        optimizer.step()
        optimizer.zero_grad()

    steps, peaks = {}, {}
    for name, model, loss in (("LoRA", lora, lora_loss), ("ours", ours.train(), our_loss)):
        optimizer = torch.optim.AdamW(
            [weight for weight in model.parameters() if weight.requires_grad], 1e-4, fused=True
        )
        steps[name] = partial(step, loss, optimizer)
        peaks[name] = sum(weight.nbytes for weight in model.parameters()) + allocated_peak(steps[name], model.device)
        print(f"{name}: {model.num_parameters(only_trainable=True):,} trained weights, peak {peaks[name] / 1e9:.2f} GB")
    times = interleaved({name: timed(each, backbone.device) for name, each in steps.items()}, repeats, warm_up=False)
    print(f"LoRA's step on {BATCH[0]} x {BATCH[1]} tokens: {median(times['LoRA']):.1f} s")
    print(f"A frozen step ÷ LoRA's: {ratio(times['ours'], times['LoRA'])}")
    print(f"Its peak memory, weights included ÷ LoRA's: {peaks['ours'] / peaks['LoRA']:.2f}")


def main() -> None:
    parser = arguments_parser(__doc__, repeats=7)
    parser.add_argument("--backbone", default="HuggingFaceTB/SmolLM2-135M")
    parser.add_argument("--trained", metavar="DIR", help="a run of `pretrained` on a backbone of the same shape")
    arguments = parser.parse_args()
    backbone = AutoModelForCausalLM.from_pretrained(arguments.backbone, dtype="float32").to(arguments.device)
    ours = AttractorForCausalLM.from_backbone(backbone.requires_grad_(False))
    with torch.no_grad():  # so that no mix is singular, and no product is of zeros
        for weight in ours.get_submodule("model.attractor").parameters():
            weight.add_(0.01 * torch.randn_like(weight))
    decoding(backbone, ours, arguments.trained, 6 * arguments.repeats)
    training(backbone, ours, arguments.repeats)


if __name__ == "__main__":
    main()
