"""Runs a pretrained language model to find its last steps before the logits, and checks that a graft reproduces it.

A *graft* is an attractor on a pretrained model, its *backbone*. It adds the attractor's correction before the
backbone's final norm. It must therefore know which module that norm is, and what the model does to its logits after
the output layer. Families of models differ in both. Nothing here names a family: any model that passes the checks can
be a backbone.
"""

from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

# A probe is a run of the model on a few fixed tokens. It has one token for each of the six logits below.
_PROBE_LENGTH = 6

# A hook puts these in the place of the output layer's result. The tiny one reveals a scale, since a soft cap, which is
# `cap · tanh(logits / cap)`, leaves it alone. The two huge ones come out equal if there is a cap. The ordinary ones
# check the whole formula.
_TINY_LOGIT = 2.0**-20
_HUGE_LOGITS = (1e6, 2e6)
_ORDINARY_LOGITS = (1.0, -5.0, 20.0)


class UnsupportedBackbone(Exception):
    """This error says why a model cannot be a backbone, in a clause that starts with "it"."""


class OutputSteps(NamedTuple):
    """These fields of `GraftConfig` describe a backbone's steps from its last hidden state to its logits.

    Args:
        backbone_norm: The name of the final norm, within the base model.
        backbone_norm_stays: Whether the model also uses that norm earlier, so that it cannot be taken out.
        logit_scale: The factor on the logits.
        logit_softcap: The soft cap on the logits, or None.
    """

    backbone_norm: str
    backbone_norm_stays: bool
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
        The norm's name, whether it is also used earlier, and the scale and the cap.

    Raises:
        UnsupportedBackbone: If the model does not end in a norm, an output layer, a scale and a cap.
    """
    head = model.get_output_embeddings()
    base_model = model.base_model
    if head is None or base_model is model:
        raise UnsupportedBackbone("it has no output layer that stands apart from the rest")
    calls = _record_calls(model, [*base_model.modules(), head])
    head_calls = [call for call in calls if call.module is head]
    if not head_calls:
        raise UnsupportedBackbone("it does not call its output layer")

    # The final norm is the last module that changes the hidden state on its way to the output layer.
    changes = [call for call in calls if call.module is not head and call.changes_state()]
    if not changes:
        raise UnsupportedBackbone("it does not end in a norm that we can call by itself")
    norm = changes[-1].module
    is_reused = sum(call.module is norm for call in calls) > 1
    # A norm has no submodules. One that is also used earlier is accepted only if it has no weights.
    if any(norm.children()) or (is_reused and list(norm.parameters())):
        raise UnsupportedBackbone("it does not end in a norm that we can call by itself")
    norm_name = next(name for name, module in base_model.named_modules() if module is norm)

    scale, cap = _find_scale_and_cap(model, head)
    # The scale is measured, so it is rounded to the 7 or so digits that float32 holds.
    scale *= _scale_between(changes[-1].output, head_calls[0].input)
    return OutputSteps(norm_name, is_reused, float(f"{scale:.7g}"), cap)


def check_graft(graft: PreTrainedModel, expected_logits: Tensor) -> None:
    """Checks that a graft with no iterations equals its backbone, is causal, and decodes with a cache.

    Args:
        graft: The new graft.
        expected_logits: The backbone's own logits for `probe_tokens`.

    Raises:
        UnsupportedBackbone: If any logits differ by more than rounding.
    """
    input_ids = probe_tokens(graft)
    # An input of another length rounds differently, and in half precision the difference is large.
    tolerance = max(2e-3, 16 * torch.finfo(graft.dtype).eps) * expected_logits.float().abs().max()

    def agree(logits: Tensor, expected: Tensor) -> bool:
        return logits.shape == expected.shape and bool((logits.float() - expected.float()).abs().max() <= tolerance)

    all_tokens = graft(input_ids, use_cache=False, solver_max_iter=0)
    if not agree(all_tokens.logits, expected_logits):
        raise UnsupportedBackbone("it does not end in a final norm and an output layer that give its logits")
    prefix = graft(input_ids[:, :-1], use_cache=True, solver_max_iter=0)
    if not agree(prefix.logits, expected_logits[:, :-1]):
        raise UnsupportedBackbone("it lets later tokens change earlier ones, as an encoder does")
    last_token = graft(input_ids[:, -1:], cache=prefix.cache, solver_max_iter=0)
    if not agree(last_token.logits, expected_logits[:, -1:]):
        raise UnsupportedBackbone("it does not decode exactly with transformers' standard cache")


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
