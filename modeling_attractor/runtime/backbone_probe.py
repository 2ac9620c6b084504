"""Runs a pretrained language model to find its last steps before the logits, and checks that a graft reproduces it.

A *graft* is an attractor on a pretrained model, its *backbone*. It adds the attractor's correction before the
backbone's final norm. It must therefore know which module that norm is, and what the model does to its logits after
the output layer. Families of models differ in both. Nothing here names a family: any model that passes the checks can
be a backbone. Its *decoder* is the part that turns tokens into hidden states.
"""

import inspect
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from ..backbones import LINEAR_CLASSES, text_decoder

# A probe is a run of the model on a few fixed tokens. It has one token for each of the six logits below.
_PROBE_LENGTH = 6
# The probe for an adapter has more tokens, as (rows, length), so that they reach the experts of a mixture.
_ADAPTER_PROBE_SHAPE = (2, 16)
# A model that does not count from 0 starts just after the id of its padding token, which is small.
_MAX_FIRST_POSITION = 4
_CLEARLY_WORSE = 10  # An error of this many times another one is not put down to rounding.
# A quantized model may round its activations too. In 8 bits, that moved SmolLM2's logits by 9% of their largest.
_QUANTIZED_TOLERANCE = 0.25

# A hook puts these in the place of the output layer's result. The tiny one reveals a scale, since a soft cap, which is
# `cap · tanh(logits / cap)`, leaves it alone. The two huge ones come out equal if there is a cap. The ordinary ones
# check the whole formula.
_TINY_LOGIT = 2.0**-20
_HUGE_LOGITS = (1e6, 2e6)
_ORDINARY_LOGITS = (1.0, -5.0, 20.0)

# A model raises one of these when it is called in a way that it does not expect.
CALL_ERRORS = (TypeError, AttributeError, LookupError, RuntimeError, ValueError)


class UnsupportedBackbone(Exception):
    """This error says why a model cannot be a backbone, in a clause that starts with "it"."""


class OutputSteps(NamedTuple):
    """These fields of `GraftConfig` describe a backbone's steps from its last hidden state to its logits.

    Args:
        backbone_norm: The name of the final norm within the decoder, or None if there is none to take out.
        backbone_norm_stays: Whether the model also uses that norm earlier, so that it cannot be taken out.
        backbone_head: The names of any modules between the decoder and the output layer.
        logit_scale: The factor on the logits.
        logit_softcap: The soft cap on the logits, or None.
    """

    backbone_norm: str | None
    backbone_norm_stays: bool
    backbone_head: list[str] | None
    logit_scale: float
    logit_softcap: float | None


class _ModuleCall(NamedTuple):
    """This records one call of a module, with its first positional argument and its result."""

    module: nn.Module
    input: Any
    output: Any

    def changes_state(self) -> bool:
        """Returns whether the call turned a floating-point tensor into a different one of the same shape."""
        for value in (self.input, self.output):
            if not isinstance(value, Tensor) or not value.is_floating_point():
                return False
        return self.input.shape == self.output.shape and not torch.equal(self.input.to(self.output), self.output)


def probe_tokens(model: PreTrainedModel, shape: tuple[int, int] = (1, _PROBE_LENGTH)) -> Tensor:
    """Draws token ids to run a model on. They are the same in every call.

    Args:
        model: The model.
        shape: The batch size and the length.

    Returns:
        Ids from the second quarter of the vocabulary, away from the special tokens at its ends.
    """
    vocab_size = model.get_input_embeddings().weight.shape[0]
    generator = torch.Generator().manual_seed(0)
    input_ids = torch.randint(vocab_size // 4, vocab_size // 2 + 1, shape, generator=generator)
    is_offloaded = model.device.type == "meta"
    return input_ids if is_offloaded else input_ids.to(model.device)


def find_output_steps(model: PreTrainedModel) -> OutputSteps:
    """Runs a causal language model to find its final norm, and the scale and the cap on its logits.

    Args:
        model: The model, in eval mode.

    Returns:
        Those steps.

    Raises:
        UnsupportedBackbone: If the model does not end in an output layer, and at most a scale and a cap.
    """
    try:
        decoder = text_decoder(model)
    except ValueError as error:
        raise UnsupportedBackbone(str(error)) from None
    output_layer = model.get_output_embeddings()
    calls = _record_calls(model, list(model.modules()))
    output_calls = [call for call in calls if call.module is output_layer]
    if not output_calls:
        raise UnsupportedBackbone("it does not call its output layer")

    last_state = decoder(input_ids=probe_tokens(model), use_cache=False).last_hidden_state
    if last_state.shape[-1] != model.config.get_text_config(decoder=True).hidden_size:
        raise UnsupportedBackbone("its last hidden state does not have the width that its configuration names")
    head_names = _find_head(model, decoder, calls)
    scale, cap = _find_scale_and_cap(model, output_layer)
    if head_names:
        return OutputSteps(None, False, head_names, scale, cap)
    norm_name, is_reused = _find_final_norm(decoder, calls, last_state)
    # The scale is measured, so it is rounded to the 7 or so digits that float32 holds.
    scale *= _scale_between(last_state, output_calls[0].input)
    return OutputSteps(norm_name, is_reused, None, float(f"{scale:.7g}"), cap)


def _find_head(model: PreTrainedModel, decoder: nn.Module, calls: list[_ModuleCall]) -> list[str]:
    """Names the model's own children that run between the decoder and the output layer, or hold that layer."""
    decoder_parts = set(decoder.modules())
    last_in_decoder = max(index for index, call in enumerate(calls) if call.module in decoder_parts)
    names = {child: name for name, child in model.named_children() if decoder not in set(child.modules())}
    output_layer = model.get_output_embeddings()
    head_names = []
    for call in calls[last_in_decoder:]:
        if call.module in names and call.module is not output_layer:
            head_names.append(names[call.module])
        if call.module in names and output_layer in set(call.module.modules()):
            break
    return head_names


def _find_final_norm(decoder: nn.Module, calls: list[_ModuleCall], last_state: Tensor) -> tuple[str | None, bool]:
    """Returns the name of the norm that gives the decoder's `last_state`, and whether it is also used earlier.

    The name is None if the decoder ends in something that cannot be called by itself, such as a sum of several streams.
    """
    names = {module: name for name, module in decoder.named_modules()}
    changes = [call for call in calls if call.module in names and call.changes_state()]
    if not changes:
        return None, False
    norm, _, output = changes[-1]
    is_last_step = output.numel() == last_state.numel() and torch.equal(output.flatten(), last_state.flatten())
    is_reused = sum(call.module is norm for call in calls) > 1
    # A norm has no submodules. One that is also used earlier is accepted only if it has no weights.
    if not is_last_step or any(norm.children()) or (is_reused and list(norm.parameters())):
        return None, False
    return (names[norm], is_reused) if is_reused or _runs_without(decoder, names[norm]) else (None, False)


def _runs_without(decoder: Any, norm_name: str) -> bool:
    """Tells whether the decoder still runs with an identity in its norm's place. Some read that norm's weight."""
    norm = decoder.get_submodule(norm_name)
    decoder.set_submodule(norm_name, nn.Identity())
    try:
        decoder(input_ids=probe_tokens(decoder), use_cache=False)
    except AttributeError:
        return False
    finally:
        decoder.set_submodule(norm_name, norm)
    return True


def layers_without_gradient(decoder: PreTrainedModel) -> list[str]:
    """Finds the linear layers of a decoder on which a LoRA adapter would learn nothing from text.

    An adapter adds to its layer's output. So it is of no use on a layer that only images reach, on one whose weight is
    read without a call of the layer, or on one whose output only chooses among things.

    Args:
        decoder: A backbone's decoder, on the device and in the dtype in which it will train.

    Returns:
        The names of those layers.
    """
    layers = {name: module for name, module in decoder.named_modules() if isinstance(module, LINEAR_CLASSES)}
    # A hook adds a zero to each layer's output, where an adapter would add its update. Only those get a gradient.
    zeros = {layer: torch.zeros((), requires_grad=True) for layer in layers.values()}

    def add_zero(layer: nn.Module, args: Any, output: Any) -> Any:
        is_plain_call = isinstance(output, Tensor) and len(args) == 1 and args[0].shape[:-1] == output.shape[:-1]
        return output + zeros[layer].to(output) if is_plain_call and _maps_whole_width(layer, output) else None

    # The probe runs in training mode, in which some layers take another path, and it must not use up random numbers.
    devices = [decoder.device] if decoder.device.type == "cuda" else []
    with ExitStack() as stack, torch.enable_grad(), torch.random.fork_rng(devices):
        stack.callback(decoder.train, decoder.training)
        for layer in layers.values():
            stack.enter_context(layer.register_forward_hook(add_zero))
        state = decoder.train()(
            input_ids=probe_tokens(decoder, _ADAPTER_PROBE_SHAPE), use_cache=False
        ).last_hidden_state
        gradients = torch.autograd.grad(state.sum(), list(zeros.values()), allow_unused=True)
    return [name for name, gradient in zip(layers, gradients, strict=True) if gradient is None]


def _maps_whole_width(layer: nn.Module, output: Tensor) -> bool:
    """Tells an ordinary linear layer from one that treats groups of channels apart, which an adapter cannot follow."""
    return output.shape[-1] == getattr(layer, "out_features", output.shape[-1])


def find_first_position(model: PreTrainedModel) -> int:
    """Finds the position that a language model gives its first token. RoBERTa, for one, does not count from 0.

    Args:
        model: The model, in eval mode.

    Returns:
        The first of the `position_ids` with which the model computes what it does without any.
    """
    decoder = text_decoder(model)
    if "position_ids" not in inspect.signature(decoder.forward).parameters:
        return 0
    input_ids = probe_tokens(model)
    expected = decoder(input_ids=input_ids, use_cache=False).last_hidden_state
    errors = []
    for first in range(_MAX_FIRST_POSITION + 1):
        positions = torch.arange(first, first + _PROBE_LENGTH, device=input_ids.device)[None]
        state = decoder(input_ids=input_ids, position_ids=positions, use_cache=False).last_hidden_state
        errors.append(float((state - expected).abs().max()))
    # With rotary positions every start fits, up to rounding. So the lowest wins unless another is clearly better.
    return next(first for first, error in enumerate(errors) if error <= _CLEARLY_WORSE * min(errors))


def check_graft(graft: PreTrainedModel, expected_logits: Tensor) -> None:
    """Checks that a graft with no iterations equals its backbone, and is causal.

    Args:
        graft: The new graft.
        expected_logits: The backbone's own logits for `probe_tokens`.

    Raises:
        UnsupportedBackbone: If any logits differ by more than rounding.
    """
    input_ids = probe_tokens(graft)
    all_tokens = graft(input_ids, use_cache=False, solver_max_iter=0)
    if not _agree(all_tokens.logits, expected_logits, graft):
        raise UnsupportedBackbone("it does not end in a final norm and an output layer that give its logits")
    prefix = graft(input_ids[:, :-1], use_cache=False, solver_max_iter=0)
    if not _agree(prefix.logits, expected_logits[:, :-1], graft):
        raise UnsupportedBackbone("it lets later tokens change earlier ones, as an encoder does")


def decodes_exactly(graft: PreTrainedModel) -> bool:
    """Tells whether a graft's backbone continues from transformers' standard cache with the logits that it has without.

    Args:
        graft: The new graft.
    """
    input_ids = probe_tokens(graft, (2, _PROBE_LENGTH))
    # The first row is padded on the left, as the shorter prompt of a batch is.
    mask = torch.ones_like(input_ids)
    mask[0, :2] = 0
    positions = (mask.cumsum(1) - 1).clamp_min(0)

    def run(start: int, stop: int, **cache_arguments: Any) -> Any:
        """Runs the graft on a range of the columns."""
        new = slice(start, stop)
        return graft(input_ids[:, new], mask[:, :stop], positions[:, new], solver_max_iter=0, **cache_arguments)

    try:
        cache = run(0, 3, use_cache=True).cache
        # This call comes in between, to upset a backbone that keeps a state in its modules and not in the cache.
        expected = run(0, 6, use_cache=False).logits[:, 3:]
        one_token = run(3, 4, cache=cache).logits
        two_tokens = run(4, 6, cache=cache).logits
    except CALL_ERRORS:  # The backbone has a kind of cache of its own.
        return False
    return _agree(torch.cat([one_token, two_tokens], dim=1), expected, graft)


def _agree(values: Tensor, expected: Tensor, model: PreTrainedModel) -> bool:
    """Tells whether two results of a model differ by no more than its rounding explains."""
    # An input of another shape rounds differently, and in half precision the difference is large.
    share = max(2e-3, 16 * torch.finfo(model.dtype).eps)
    if getattr(model, "is_quantized", False):
        share = _QUANTIZED_TOLERANCE
    tolerance = share * expected.float().abs().max()
    return values.shape == expected.shape and bool((values.float() - expected.float()).abs().max() <= tolerance)


def _record_calls(model: PreTrainedModel, modules: list[nn.Module]) -> list[_ModuleCall]:
    """Runs the model on the probe tokens, and returns the calls of these modules in the order in which they ended."""
    calls = []

    def record(module: nn.Module, args: Any, output: Any) -> None:
        calls.append(_ModuleCall(module, args[0] if args else None, output))

    with ExitStack() as hooks:
        for module in modules:
            hooks.enter_context(module.register_forward_hook(record))
        model(probe_tokens(model), use_cache=False)
    return calls


def _find_scale_and_cap(model: PreTrainedModel, head: nn.Module) -> tuple[float, float | None]:
    """Plants known values as the output layer's result, and reads the scale and the cap off the model's logits."""

    def plant(_module: nn.Module, _args: Any, output: Tensor) -> Tensor:
        values = torch.tensor([_TINY_LOGIT, *_HUGE_LOGITS, *_ORDINARY_LOGITS], device=output.device)
        return values[:, None].expand(1, -1, output.shape[-1]).clone()

    with head.register_forward_hook(plant):
        logits = model(probe_tokens(model), use_cache=False).logits
    tiny, huge, twice_as_huge, *ordinary = logits[0, :, 0].tolist()
    scale = float(f"{tiny / _TINY_LOGIT:.6g}")
    cap = huge if huge == twice_as_huge else None

    expected = scale * torch.tensor(_ORDINARY_LOGITS)
    if cap:
        expected = cap * (expected / cap).tanh()
    if not torch.allclose(torch.tensor(ordinary), expected, rtol=1e-4):
        raise UnsupportedBackbone("it does more to its logits than scale and cap them")
    return scale, cap


def _scale_between(norm_output: Tensor, head_input: Tensor) -> float:
    """Returns the factor by which a model scales its state between the final norm and the output layer. Most use 1."""
    head_input = head_input.flatten().float()
    norm_output = norm_output.flatten().float().to(head_input.device)
    if head_input.shape != norm_output.shape or torch.equal(head_input, norm_output):
        return 1.0
    # This is the least-squares fit of head_input = factor · norm_output.
    return float(head_input @ norm_output / (norm_output @ norm_output))
