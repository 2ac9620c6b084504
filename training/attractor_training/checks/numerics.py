"""Checks on a small random model. Each returns an error."""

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

_PASSES = 24
_FIXED = {"solver": "picard", "solver_tol": 0, "solver_max_iter": _PASSES}
_CONVERGED = {"solver_tol": 2e-6, "adjoint_tol": 2e-6, "solver_min_iter": 1}


class Unavailable(Exception):
    """What a check needs, and this machine lacks."""


def _model_and_tokens(device: torch.device, **fields: Any) -> tuple[AttractorForCausalLM, Tensor]:
    """No weight keeps its initial value, and the map is a contraction."""
    torch.manual_seed(0)
    shape = {"vocab_size": 256, "hidden_size": 64, "num_attention_heads": 2, "num_backbone_layers": 1}
    model = AttractorForCausalLM(AttractorConfig(**shape, gate_init=0.25, **fields))
    with torch.no_grad():
        for weight in model.parameters():
            weight.add_(0.04 * torch.randn_like(weight))
    return model.to(device).eval(), torch.randint(256, (2, 32)).to(device)


def _relative(actual: Tensor, expected: Tensor) -> float:
    actual, expected = actual.cpu().double(), expected.cpu().double()
    return float((actual - expected).norm() / expected.norm())


def _gradients(model: AttractorForCausalLM, loss: Tensor) -> list[Tensor]:
    # From another thread, as on a GPU.
    with ThreadPoolExecutor(1) as thread:
        return list(thread.submit(torch.autograd.grad, loss, list(model.parameters())).result())


def _worst(actual: list[Tensor], expected: list[Tensor]) -> float:
    return float(torch.tensor([_relative(*pair) for pair in zip(actual, expected, strict=True)]).max())


def _own_gradients(model: AttractorForCausalLM, tokens: Tensor, bfloat16: bool = False) -> list[Tensor]:
    with torch.autocast(tokens.device.type, torch.bfloat16) if bfloat16 else torch.enable_grad():
        loss = model.train()(tokens, labels=tokens, skip_logits=True).loss
    return _gradients(model, loss)


def _at_two_lengths(model: AttractorForCausalLM, tokens: Tensor, bfloat16: bool = False) -> list[Tensor]:
    """The second makes a compiler start again, with the length as a variable."""
    return [*_own_gradients(model, tokens, bfloat16), *_own_gradients(model, tokens[:, :24], bfloat16)]


@torch.no_grad()
def causality(device: torch.device) -> float:
    """How far logits move when later tokens change, well short of convergence."""
    model, tokens = _model_and_tokens(device, solver_tol=0, solver_max_iter=3)
    changed = torch.cat([tokens[:, :16], tokens[:, 16:].flip(1)], dim=1)
    return _relative(model(changed).logits[:, :16], model(tokens).logits[:, :16])


@torch.no_grad()
def cache(device: torch.device) -> float:
    model, tokens = _model_and_tokens(device, **_CONVERGED)
    past = model(tokens[:, :24]).cache
    decoded = [model(token, cache=past).logits for token in tokens[:, 24:].split(1, dim=1)]
    return _relative(torch.cat(decoded, dim=1), model(tokens, use_cache=False).logits[:, 24:])


@torch.no_grad()
def blocks(device: torch.device) -> float:
    model, tokens = _model_and_tokens(device, **_CONVERGED)
    return _relative(model(tokens, solver_block_size=5).logits, model(tokens).logits)


def _reference_gradients(model: AttractorForCausalLM, tokens: Tensor) -> list[Tensor]:
    """Each mode is plain autograd through some passes of the map, so this needs no solver and no adjoint."""
    config, base = model.config, model.model
    assert base.attractor is not None
    proposal = base.embed_tokens(tokens)
    context = Context.build(config, proposal, None, None, None)
    for layer in base.layers:
        proposal = layer(proposal, context)
    apply = partial(base.attractor.map, proposal=proposal, context=context)
    point = proposal
    for _ in range(_PASSES):
        point = apply(point)
    passes = {"one_step": 1, "neumann": 2, "phantom": config.phantom_steps, "truncated": config.truncated_steps}
    if config.gradient in passes:
        point = point.detach()
        for _ in range(passes[config.gradient]):
            point = point.lerp(apply(point), config.phantom_damping if config.gradient == "phantom" else 1)
    logits = model.lm_head(base.norm(point))
    return _gradients(model, F.cross_entropy(logits[:, :-1].flatten(0, 1), tokens[:, 1:].flatten()))


def gradient(mode: str, device: torch.device) -> float:
    """Against float64 on the CPU."""
    model, tokens = _model_and_tokens(
        device, gradient=mode, **_FIXED if mode in ("truncated", "unrolled") else _CONVERGED
    )
    expected = _reference_gradients(copy.deepcopy(model).cpu().double(), tokens.cpu())
    return _worst(_own_gradients(model, tokens), expected)


def mixed_precision(device: torch.device) -> float:
    model, tokens = _model_and_tokens(device)
    return _worst(_own_gradients(model, tokens, bfloat16=True), _own_gradients(model, tokens))


def compiled(device: torch.device) -> float:
    """On a CPU the graphs are traced, but no code is generated: that alone takes minutes."""
    model, tokens = _model_and_tokens(device, solver_tol=0, solver_max_iter=4)
    expected = _at_two_lengths(model, tokens)
    assert model.model.attractor is not None
    layers = [*model.model.layers, *model.model.attractor.layers]
    compile_layers(layers, backend="aot_eager" if device.type == "cpu" else "inductor")
    return _worst(_at_two_lengths(model, tokens), expected)


def kernel(name: str, device: torch.device) -> float:
    """Against sdpa, in bfloat16."""
    if device.type != "cuda" or ("flash" in name and not is_flash_attn_2_available()):
        raise Unavailable("needs a CUDA device" + " and flash-attn" * ("flash" in name))
    model, tokens = _model_and_tokens(device, solver_tol=0, solver_max_iter=4)
    expected = _at_two_lengths(model, tokens, bfloat16=True)
    model.set_attn_implementation(name)
    return _worst(_at_two_lengths(model, tokens, bfloat16=True), expected)


def data_parallel(device: torch.device) -> float:
    """As `Trainer` uses several GPUs when it has no launcher."""
    if device.type != "cuda" or torch.cuda.device_count() < 2 or torch.distributed.is_initialized():
        raise Unavailable("needs two CUDA devices, and no launcher")
    model, tokens = _model_and_tokens(torch.device("cuda", 0), **_FIXED)
    expected = _own_gradients(model, tokens)
    losses = torch.nn.DataParallel(model, [0, 1])(tokens, labels=tokens, use_cache=False).loss
    return _worst(_gradients(model, losses.mean()), expected)
