"""Checks the model's arithmetic on a device, with a small random model.

Each check computes the same logits or gradients in two ways that must agree, and returns their relative error.

The proposal is the backbone's output, at which the solver starts. The map is the function that the solver iterates to
its fixed point: one application of the attractor. The adjoint is the vector for which implicit differentiation solves
in the backward pass. With `solver_tol=0`, a solve always takes all `solver_max_iter` iterations.
"""

import copy
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from transformers.utils import is_flash_attn_2_available

from modeling_attractor import AttractorConfig, AttractorForCausalLM
from modeling_attractor.attention import Context

from ..loop.description import compile_layers

_VOCAB_SIZE = 256
_LENGTH = 32
# Some checks also run this shorter prefix of the tokens.
_PREFIX_LENGTH = 24
# Plain iteration brings the small model to its fixed point in this many iterations.
_REFERENCE_ITERATIONS = 24

_PLAIN_ITERATION = {"solver": "picard", "solver_tol": 0, "solver_max_iter": _REFERENCE_ITERATIONS}
# These settings solve almost exactly, both for the fixed point and for the adjoint of the implicit gradient.
_TIGHT_TOLERANCE = {"solver_tol": 2e-6, "adjoint_tol": 2e-6, "solver_min_iter": 1}


class CheckUnavailable(Exception):
    """A check raises this error if the machine lacks something that it needs. The message says what."""


@torch.no_grad()
def causality_error(device: torch.device) -> float:
    """Measures how far the logits of earlier tokens move when later tokens change.

    The solve is cut off well before it converges, since a leak from later tokens would be largest there.

    Args:
        device: The device to check.

    Returns:
        The relative change of the first half's logits.
    """
    model, tokens = _model_and_tokens(device, solver_tol=0, solver_max_iter=3)
    half = _LENGTH // 2
    changed_tokens = torch.cat([tokens[:, :half], tokens[:, half:].flip(1)], dim=1)
    return _relative_error(model(changed_tokens).logits[:, :half], model(tokens).logits[:, :half])


@torch.no_grad()
def cache_error(device: torch.device) -> float:
    """Compares decoding one token at a time from the cache with solving all tokens at once.

    Args:
        device: The device to check.

    Returns:
        The relative error of the decoded tokens' logits.
    """
    model, tokens = _model_and_tokens(device, **_TIGHT_TOLERANCE)
    cache = model(tokens[:, :_PREFIX_LENGTH]).cache
    decoded_logits = [model(token, cache=cache).logits for token in tokens[:, _PREFIX_LENGTH:].split(1, dim=1)]
    expected_logits = model(tokens, use_cache=False).logits[:, _PREFIX_LENGTH:]
    return _relative_error(torch.cat(decoded_logits, dim=1), expected_logits)


@torch.no_grad()
def blocks_error(device: torch.device) -> float:
    """Compares solving in blocks of a few tokens, one block after another, with solving all tokens at once.

    Args:
        device: The device to check.

    Returns:
        The relative error of the logits.
    """
    model, tokens = _model_and_tokens(device, **_TIGHT_TOLERANCE)
    return _relative_error(model(tokens, solver_block_size=5).logits, model(tokens).logits)


def gradient_error(mode: str, device: torch.device) -> float:
    """Compares the model's gradients with those of plain autograd, in float64 on the CPU.

    Args:
        mode: The way of differentiating the solve, as the configuration's `gradient` names it, such as "implicit".
        device: The device to check.

    Returns:
        The largest relative error of any weight's gradient.
    """
    # These two modes differentiate the solver's own iterations, so the solver must take those of the reference.
    solver_fields = _PLAIN_ITERATION if mode in ("truncated", "unrolled") else _TIGHT_TOLERANCE
    model, tokens = _model_and_tokens(device, gradient=mode, **solver_fields)
    expected = _reference_gradients(copy.deepcopy(model).cpu().double(), tokens.cpu())
    return _largest_relative_error(_training_gradients(model, tokens), expected)


def mixed_precision_error(device: torch.device) -> float:
    """Compares the gradients under bfloat16 autocast with those in float32.

    Args:
        device: The device to check.

    Returns:
        The largest relative error of any weight's gradient.
    """
    model, tokens = _model_and_tokens(device)
    in_bfloat16 = _training_gradients(model, tokens, bfloat16=True)
    in_float32 = _training_gradients(model, tokens)
    return _largest_relative_error(in_bfloat16, in_float32)


def compile_error(device: torch.device) -> float:
    """Compares the gradients of compiled layers with those of the same layers before compiling.

    On a CPU the graphs are traced, but no code is generated for them, because that alone takes minutes.

    Args:
        device: The device to check.

    Returns:
        The largest relative error of any weight's gradient.
    """
    model, tokens = _model_and_tokens(device, solver_tol=0, solver_max_iter=4)
    expected = _gradients_at_two_lengths(model, tokens)
    assert model.model.attractor is not None
    layers = [*model.model.layers, *model.model.attractor.layers]
    compile_layers(layers, backend="aot_eager" if device.type == "cpu" else "inductor")
    return _largest_relative_error(_gradients_at_two_lengths(model, tokens), expected)


def attention_kernel_error(attn_implementation: str, device: torch.device) -> float:
    """Compares the gradients from an attention kernel with those from torch's SDPA, both in bfloat16.

    Args:
        attn_implementation: The name that transformers has for the kernel.
        device: The device to check.

    Returns:
        The largest relative error of any weight's gradient.

    Raises:
        CheckUnavailable: If the device is not a CUDA device, or if the kernel is not installed.
    """
    if "flash" in attn_implementation and not (device.type == "cuda" and is_flash_attn_2_available()):
        raise CheckUnavailable("needs a CUDA device and flash-attn")
    if device.type != "cuda":
        raise CheckUnavailable("needs a CUDA device")
    model, tokens = _model_and_tokens(device, solver_tol=0, solver_max_iter=4)
    expected = _gradients_at_two_lengths(model, tokens, bfloat16=True)
    model.set_attn_implementation(attn_implementation)
    return _largest_relative_error(_gradients_at_two_lengths(model, tokens, bfloat16=True), expected)


def data_parallel_error(device: torch.device) -> float:
    """Compares the gradients from `nn.DataParallel` on two GPUs with those from one GPU.

    `Trainer` uses several GPUs in this way when no launcher has started it.

    Args:
        device: The device to check. Only its type counts, since the check takes the first two GPUs.

    Returns:
        The largest relative error of any weight's gradient.

    Raises:
        CheckUnavailable: If there are not two CUDA devices, or if a launcher has started this process.
    """
    if device.type != "cuda" or torch.cuda.device_count() < 2 or torch.distributed.is_initialized():
        raise CheckUnavailable("needs two CUDA devices, and no launcher")
    model, tokens = _model_and_tokens(torch.device("cuda", 0), **_PLAIN_ITERATION)
    expected = _training_gradients(model, tokens)
    losses = torch.nn.DataParallel(model, [0, 1])(tokens, labels=tokens, use_cache=False).loss
    return _largest_relative_error(_gradients_of(losses.mean(), model), expected)


def _model_and_tokens(device: torch.device, **config_fields: Any) -> tuple[AttractorForCausalLM, Tensor]:
    """Returns a small seeded model whose map is a contraction, and two rows of random tokens.

    A contraction brings any two states closer together, so plain iteration converges. `config_fields` are further
    settings of the model's configuration.
    """
    torch.manual_seed(0)
    config = AttractorConfig(
        vocab_size=_VOCAB_SIZE,
        hidden_size=64,
        num_attention_heads=2,
        num_backbone_layers=1,
        gate_init=0.25,
        **config_fields,
    )
    model = AttractorForCausalLM(config)
    # Some weights start at exactly 0 or 1, which could hide a fault.
    with torch.no_grad():
        for weight in model.parameters():
            weight.add_(0.04 * torch.randn_like(weight))
    tokens = torch.randint(_VOCAB_SIZE, (2, _LENGTH))
    return model.to(device).eval(), tokens.to(device)


def _relative_error(actual: Tensor, expected: Tensor) -> float:
    """Returns the norm of the difference divided by the norm of the expected tensor."""
    actual = actual.cpu().double()
    expected = expected.cpu().double()
    return float((actual - expected).norm() / expected.norm())


def _largest_relative_error(actual: list[Tensor], expected: list[Tensor]) -> float:
    """Returns the largest relative error among pairs of tensors, or NaN if any of the errors is NaN."""
    errors = [_relative_error(*pair) for pair in zip(actual, expected, strict=True)]
    return float(torch.tensor(errors).max())  # Python's own max can skip over a NaN.


def _gradients_of(loss: Tensor, model: AttractorForCausalLM) -> list[Tensor]:
    """Returns the gradient of a loss for each of the model's weights."""
    # On a GPU the backward pass runs in another thread than the forward pass. This gives a CPU the same conditions.
    with ThreadPoolExecutor(1) as executor:
        backward_pass = executor.submit(torch.autograd.grad, loss, list(model.parameters()))
        return list(backward_pass.result())


def _training_gradients(model: AttractorForCausalLM, tokens: Tensor, bfloat16: bool = False) -> list[Tensor]:
    """Returns the gradients of the model's own training loss."""
    mode = torch.autocast(tokens.device.type, torch.bfloat16) if bfloat16 else torch.enable_grad()
    with mode:
        loss = model.train()(tokens, labels=tokens, skip_logits=True).loss
    return _gradients_of(loss, model)


def _gradients_at_two_lengths(model: AttractorForCausalLM, tokens: Tensor, bfloat16: bool = False) -> list[Tensor]:
    """Returns the gradients at two lengths, since a second length makes torch recompile for a variable length."""
    at_full_length = _training_gradients(model, tokens, bfloat16)
    at_prefix_length = _training_gradients(model, tokens[:, :_PREFIX_LENGTH], bfloat16)
    return at_full_length + at_prefix_length


def _reference_gradients(model: AttractorForCausalLM, tokens: Tensor) -> list[Tensor]:
    """Computes the gradients of the model's mode with plain autograd through the map, with no solver or adjoint."""
    config = model.config
    decoder = model.model
    assert decoder.attractor is not None
    proposal = decoder.embed_tokens(tokens)
    context = Context.build(config, proposal, None, None, None)
    for layer in decoder.layers:
        proposal = layer(proposal, context)

    apply_map = partial(decoder.attractor.map, proposal=proposal, context=context)
    state = proposal
    for _ in range(_REFERENCE_ITERATIONS):
        state = apply_map(state)

    # The implicit and the unrolled gradient go through all of those iterations. Each other mode equals autograd through
    # a few more iterations that start at the fixed point.
    # "one_step" and "neumann" keep one and two terms of the adjoint's series, which is one iteration for each term.
    # "phantom" damps its iterations: each moves only a part of the way to the map's output.
    differentiated_iterations = {
        "one_step": 1,
        "neumann": 2,
        "phantom": config.phantom_steps,
        "truncated": config.truncated_steps,
    }
    if config.gradient in differentiated_iterations:
        step_size = config.phantom_damping if config.gradient == "phantom" else 1
        state = state.detach()
        for _ in range(differentiated_iterations[config.gradient]):
            state = state.lerp(apply_map(state), step_size)

    logits = model.lm_head(decoder.norm(state))
    loss = F.cross_entropy(logits[:, :-1].flatten(0, 1), tokens[:, 1:].flatten())
    return _gradients_of(loss, model)
