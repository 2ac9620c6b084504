"""Measures what an attractor costs on a pretrained model, in decoding and in a training step.

    python benchmarks/pretrained.py --trained runs/mine

Decoding is compared with the backbone alone. A training step on the frozen backbone is compared with a step of PEFT's
LoRA that trains about as many weights.

The backbone is the pretrained language model. The attractor is the small block that is put on top of it, and is
iterated towards a fixed point. The compared models take turns, and a round times each of them once.
"""

import copy
from collections.abc import Callable
from statistics import fmean, median
from typing import Any

import torch
from peft import LoraConfig, get_peft_model
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer

from attractor_hub.loading import load_language_model
from attractor_training.loop.counters import allocated_peak
from harness import Timer, benchmark_parser, format_ratio, prepare_process, take_turns, timer_for
from modeling_attractor import AttractorForCausalLM
from modeling_attractor.losses import summed_cross_entropy
from random_models import SIX_ITERATIONS
from workloads import TokenStopwatch, print_decoding_times, without_slicing

SENTENCE = "The cell membrane separates the inside of the cell from its surroundings, and decides what may pass. "
PROMPT = 7 * SENTENCE + "Proteins"
NUM_DECODED_TOKENS = 4
# A round of decoding is much shorter than a training step, so decoding gets this many times the rounds.
DECODING_ROUNDS_MULTIPLE = 6
BATCH_ROWS = 2
BATCH_LENGTH = 512


def decoding_timer_after(prompt_ids: Tensor, model: Any, **solver_settings: Any) -> Timer:
    """Makes a timer of the seconds that `generate` takes for each token after a real prompt.

    The prompt is real because a trained model's iterations depend on the text.

    Args:
        prompt_ids: The token ids of the prompt, of shape (1, length).
        model: The language model.
        **solver_settings: Arguments of `generate`, such as `solver_tol`.

    Returns:
        The timer.
    """
    with torch.no_grad():
        prompt_cache = model(prompt_ids[:, :-1], **solver_settings).cache

    def timer() -> float:
        """Decodes from a copy of the prompt's cache, and returns the mean seconds for a token."""
        stopwatch = TokenStopwatch(model.device)
        model.generate(
            prompt_ids,
            attention_mask=torch.ones_like(prompt_ids),
            cache=copy.deepcopy(prompt_cache),
            streamer=stopwatch,
            max_new_tokens=NUM_DECODED_TOKENS + 1,  # The first new token only starts the stopwatch.
            eos_token_id=None,
            **solver_settings,
        )
        return stopwatch.seconds_after_first_token() / NUM_DECODED_TOKENS

    return timer


def compare_decoding(backbone: Any, attractor: Any, trained_folder: str | None, repeats: int) -> None:
    """Prints the time for a token with an attractor, as a ratio to the backbone's alone.

    On a CPU our layers cut each weight matrix into slices, so that all cores share a product. The backbone does not, so
    slicing is turned off for a fair comparison. One more line shows the model with slicing, which is its default.

    Args:
        backbone: The pretrained model.
        attractor: That model with an untrained attractor.
        trained_folder: The folder of a trained model to time as well, at its own tolerance, or None.
        repeats: The number of rounds.
    """
    tokenizer = AutoTokenizer.from_pretrained(backbone.name_or_path)
    prompt_ids = tokenizer(PROMPT, return_tensors="pt").input_ids.to(backbone.device)
    attractor_timer = decoding_timer_after(prompt_ids, attractor, **SIX_ITERATIONS)
    timers = {
        "backbone": decoding_timer_after(prompt_ids, backbone),
        "6 iterations": without_slicing(attractor_timer),
        "6 iterations, sliced over the cores": attractor_timer,
    }
    if trained_folder:
        trained = _load_into_memory(trained_folder, backbone.device)
        outputs = trained.generate(prompt_ids, max_new_tokens=NUM_DECODED_TOKENS + 1, return_dict_in_generate=True)
        iterations = fmean(outputs.solver_iterations[0, 1:].tolist())
        timers[f"trained, {iterations:.1f} iterations"] = without_slicing(decoding_timer_after(prompt_ids, trained))
    print_decoding_times(f"{torch.get_num_threads()} thread(s), {prompt_ids.shape[1]}-token prompt", timers, repeats)


def _load_into_memory(folder: str, device: torch.device) -> Any:
    """Loads a model in float32, and copies its weights into memory, so that file mapping cannot skew the time."""
    model, _ = load_language_model(folder, device)
    model = model.float()
    for weight in model.parameters():
        weight.data = weight.data.clone()
    return model


def _with_lora(backbone: Any, num_trained_weights: int) -> Any:
    """Returns a copy of the backbone with LoRA, of the rank that comes nearest to a number of trained weights."""
    linear_layers = [module for module in backbone.base_model.modules() if isinstance(module, nn.Linear)]
    weights_per_rank = sum(layer.in_features + layer.out_features for layer in linear_layers)
    config = LoraConfig(r=round(num_trained_weights / weights_per_rank), target_modules="all-linear")
    return get_peft_model(copy.deepcopy(backbone), config).get_base_model()


def _training_step(model: Any, compute_loss: Callable[[], Tensor]) -> Callable[[], None]:
    """Returns a function that takes one step of AdamW on the model's trainable weights."""
    model.train()
    trainable_weights = [weight for weight in model.parameters() if weight.requires_grad]
    optimizer = torch.optim.AdamW(trainable_weights, lr=1e-4, fused=True)

    def step() -> None:
        """Computes the loss and its gradients, and changes the weights once."""
        compute_loss().backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def compare_training(backbone: Any, attractor: Any, repeats: int) -> None:
    """Prints the time and the peak memory of the attractor's training step, as ratios to LoRA's.

    Args:
        backbone: The pretrained model.
        attractor: That model, frozen, with an untrained attractor.
        repeats: The number of rounds.
    """
    device = backbone.device
    lora = _with_lora(backbone, attractor.num_parameters(only_trainable=True))
    input_ids, targets = torch.randint(backbone.config.vocab_size, (2, BATCH_ROWS, BATCH_LENGTH), device=device)

    # Both models compute the loss a few tokens at a time, so that neither holds the logits of a whole batch.
    def lora_loss() -> Tensor:
        """Returns the LoRA model's cross-entropy, summed over the batch."""
        hidden_states = lora.base_model(input_ids, use_cache=False)[0]
        return summed_cross_entropy(hidden_states, lora.lm_head.weight, targets)

    def attractor_loss() -> Tensor:
        """Returns the attractor's loss at six iterations. `num_items_in_batch=1` makes it a sum, like LoRA's."""
        return attractor(input_ids, shift_labels=targets, skip_logits=True, num_items_in_batch=1, **SIX_ITERATIONS).loss

    timers = {}
    peak_bytes = {}
    for name, model, compute_loss in (("LoRA", lora, lora_loss), ("attractor", attractor, attractor_loss)):
        step = _training_step(model, compute_loss)
        timers[name] = timer_for(step, device)
        weight_bytes = sum(weight.nbytes for weight in model.parameters())
        peak_bytes[name] = weight_bytes + allocated_peak(step, device)
        num_trained = model.num_parameters(only_trainable=True)
        print(f"{name}: {num_trained:,} trained weights, peak {peak_bytes[name] / 1e9:.2f} GB")

    seconds = take_turns(timers, repeats, warm_up=False)  # Measuring the memory has warmed both up.
    print(f"LoRA's step on {BATCH_ROWS} x {BATCH_LENGTH} tokens: {median(seconds['LoRA']):.1f} s")
    print(f"A frozen step ÷ LoRA's: {format_ratio(seconds['attractor'], seconds['LoRA'])}")
    print(f"Its peak memory, weights included ÷ LoRA's: {peak_bytes['attractor'] / peak_bytes['LoRA']:.2f}")


def main() -> None:
    """Runs the benchmark."""
    parser = benchmark_parser(__doc__, repeats=7)
    parser.add_argument(
        "--backbone", default="HuggingFaceTB/SmolLM2-135M", help="the pretrained model (default: %(default)s)"
    )
    parser.add_argument("--trained", metavar="DIR", help="a run of `pretrained` on a backbone of the same shape")
    arguments = parser.parse_args()
    prepare_process()

    backbone = AutoModelForCausalLM.from_pretrained(arguments.backbone, dtype="float32").to(arguments.device)
    backbone.requires_grad_(False)
    attractor = AttractorForCausalLM.from_backbone(backbone)
    # A new attractor leaves the backbone's output exactly as it is, so the solver would work on zeros and on singular
    # systems of equations. A little noise in the weights avoids that.
    with torch.no_grad():
        for weight in attractor.get_submodule("model.attractor").parameters():
            weight.add_(0.01 * torch.randn_like(weight))

    compare_decoding(backbone, attractor, arguments.trained, DECODING_ROUNDS_MULTIPLE * arguments.repeats)
    compare_training(backbone, attractor, arguments.repeats)


if __name__ == "__main__":
    main()
