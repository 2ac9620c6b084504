"""Finds out, by running a causal model, what its last steps are, and whether we can reproduce them.

No family is named here: whatever passes works.
"""

from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

_LENGTH = 6
_HUGE = 1e6


class LastSteps(NamedTuple):
    backbone_norm: str
    backbone_norm_stays: bool
    logit_scale: float
    logit_softcap: float | None


class Unfit(Exception):
    """Its message completes "it ..."."""


def probe_tokens(model: PreTrainedModel, shape: tuple[int, int] = (1, _LENGTH)) -> Tensor:
    count = model.get_input_embeddings().weight.shape[0]
    ids = torch.randint(count // 4, count // 2 + 1, shape, generator=torch.Generator().manual_seed(0))
    return ids if model.device.type == "meta" else ids.to(model.device)


def last_steps(model: PreTrainedModel) -> LastSteps:
    head, base = model.get_output_embeddings(), model.base_model
    if head is None or base is model:
        raise Unfit("has no output layer that stands apart from the rest")
    calls: list[tuple[nn.Module, Any, Any]] = []

    def note(module: nn.Module, given: Any, result: Any) -> None:
        calls.append((module, given[0] if given else None, result))

    with ExitStack() as hooks:
        for module in (*base.modules(), head):
            hooks.enter_context(module.register_forward_hook(note))
        model(probe_tokens(model), use_cache=False)
    if not (head_inputs := [given for module, given, _ in calls if module is head]):
        raise Unfit("does not call its output layer")

    # The final norm is the last module to change the state, on the way to the output layer.
    changes = [(module, result) for module, given, result in calls if module is not head and _changes(given, result)]
    norm, normed = changes[-1] if changes else (base, calls[-1][2])
    is_reused = sum(module is norm for module, _, _ in calls) > 1
    if any(norm.children()) or (is_reused and list(norm.parameters())):
        raise Unfit("does not end in a norm that we can call by itself")
    name = next(name for name, module in base.named_modules() if module is norm)
    scale, cap = _after(model, head)
    before, normed = head_inputs[0].flatten().float(), normed.flatten().float().to(head_inputs[0].device)
    if before.shape == normed.shape and not torch.equal(before, normed):
        scale *= float(before @ normed / (normed @ normed))
    return LastSteps(name, is_reused, float(f"{scale:.7g}"), cap)


def _changes(given: Any, result: Any) -> bool:
    are_states = all(isinstance(each, Tensor) and each.is_floating_point() for each in (given, result))
    return are_states and given.shape == result.shape and not torch.equal(given.to(result), result)


def _after(model: PreTrainedModel, head: nn.Module) -> tuple[float, float | None]:
    """The scale and the cap, from what the model makes of values that we put in its output layer's place."""

    def planted(_module: nn.Module, _given: Any, result: Tensor) -> Tensor:
        values = torch.tensor([2.0**-20, _HUGE, 2 * _HUGE, 1, -5, 20], device=result.device)
        return values[:, None].expand(1, -1, result.shape[-1]).clone()

    with head.register_forward_hook(planted):
        small, huge, huger, *between = model(probe_tokens(model), use_cache=False).logits[0, :, 0].tolist()
    scale, cap = float(f"{small * 2**20:.6g}"), huge if huge == huger else None
    expected = scale * torch.tensor([1.0, -5, 20])
    if not torch.allclose(torch.tensor(between), cap * (expected / cap).tanh() if cap else expected, rtol=1e-4):
        raise Unfit("does more to its logits than scale and cap them")
    return scale, cap


def check_graft(grafted: PreTrainedModel, expected: Tensor) -> None:
    """With an attractor that does nothing yet. `expected` are the backbone's own logits for `probe_tokens`."""
    ids = probe_tokens(grafted)
    # Another length rounds otherwise, by much in half precision.
    slack = max(2e-3, 16 * torch.finfo(grafted.dtype).eps) * expected.float().abs().max()

    def differ(logits: Tensor, wanted: Tensor) -> bool:
        return logits.shape != wanted.shape or not (logits.float() - wanted.float()).abs().max() <= slack

    if differ(grafted(ids, use_cache=False, solver_max_iter=0).logits, expected):
        raise Unfit("does not end in a final norm and an output layer that give its logits")
    first = grafted(ids[:, :-1], use_cache=True, solver_max_iter=0)
    if differ(first.logits, expected[:, :-1]):
        raise Unfit("lets later tokens change earlier ones, as an encoder does")
    if differ(grafted(ids[:, -1:], cache=first.cache, solver_max_iter=0).logits, expected[:, -1:]):
        raise Unfit("does not decode exactly with transformers' standard cache")
