"""What an attractor reads of its backbone: hidden states, on a common scale, from no more layers than it takes."""

from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel
from transformers import initialization as init
from transformers.modeling_outputs import BaseModelOutput

_MOST_DEVIATIONS = 6.0
# Of the whole vector. With unit channels, Adam soon makes their projection drown all that the layers add to it.
_NORM = 3.6


class Standardizer(nn.Module):
    """A few channels hold most of a pretrained state, and most of that is the same for every token."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.mean, self.deviation = nn.Buffer(torch.zeros(width)), nn.Buffer(torch.ones(width))

    def reset_parameters(self) -> None:
        init.zeros_(self.mean)
        init.ones_(self.deviation)

    def fit(self, sample: Tensor) -> None:
        deviation, mean = torch.std_mean(sample.flatten(0, -2), dim=0)
        self.mean.copy_(mean)
        self.deviation.copy_(deviation.clamp_min(1e-6))

    def forward(self, states: Tensor) -> Tensor:
        deviations = ((states - self.mean) / self.deviation).clamp(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        return deviations * (_NORM * states.shape[-1] ** -0.5)


class _FarEnough(Exception):
    pass


def layers_of(backbone: PreTrainedModel) -> nn.ModuleList:
    count = backbone.config.get_text_config(decoder=True).num_hidden_layers
    for module in backbone.modules():
        if isinstance(module, nn.ModuleList) and len(module) == count:
            return module
    raise ValueError(f"This backbone has no list of its {count} layers, so it cannot stop early.")


def first_states(backbone: PreTrainedModel, depth: int, **inputs: Any) -> BaseModelOutput:
    """Runs `depth` layers. transformers has no argument for that, so the next one is kept from starting."""
    states: list[Any] = []

    def note(_layer: nn.Module, given: tuple[Any, ...], named: dict[str, Any]) -> None:
        states.append(given[0] if given else named["hidden_states"])
        if len(states) > depth:
            raise _FarEnough

    with ExitStack() as hooks, suppress(_FarEnough):
        for layer in layers_of(backbone)[: depth + 1]:
            hooks.enter_context(layer.register_forward_pre_hook(note, with_kwargs=True))
        backbone(**inputs)
    return BaseModelOutput(states[-1], tuple(states))
