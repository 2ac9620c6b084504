"""Sets the first weights of the attention in a new model for the web of lies.

To follow a story such as "Ann lies. Bo says Ann lies.", the model must know which words stand just before a token, and
must find the earlier sentence about the same person. Short stories would teach too little of that, and in a long one
the right token would be lost among the many others. So the attention starts firmly in that shape:

- In the first layer, each head looks at one of the last few tokens.
- In a later layer with a sliding window, attention fades with distance.
- In a layer without a window, the first head looks names up, and the other heads fade beyond one sentence.
"""

from typing import Any

import torch
from torch import Tensor, nn

from modeling_attractor.attention import BIAS_SCALE, AttractorAttention
from modeling_attractor.configuration_common import SLIDING_ATTENTION
from modeling_attractor.losses import TOKEN_BITS

# The query norm of a layer that looks names up starts with this weight, which makes its attention sharp.
_LOOKUP_SHARPNESS = 3.5
# Attention that fades beyond one sentence begins to fade at this distance.
_SENTENCE_TOKENS = 4

# The following are biases on attention's logits.
# Head `h` of the first layer gets this bonus on the token that lies `h + 1` positions back.
_PREVIOUS_TOKEN_BONUS = 4.0
# Attention that fades beyond one sentence loses this much for each further token.
_FADE_PER_TOKEN = 0.7
# The head that looks names up loses this much on its own token.
_SELF_MATCH_PENALTY = 10


@torch.no_grad()
def initialize_story_attention(model: Any) -> None:
    """Overwrites the initial weights of every attention layer that `model` adds to its pretrained backbone."""
    layer_types = model.config.type_of_layers()
    for layer in model.modules():
        if not isinstance(layer, AttractorAttention):
            continue
        has_window = layer_types[layer.layer_idx] == SLIDING_ATTENTION
        if not has_window:
            _initialize_name_lookup(layer, model.model.attractor_losses)
        if layer.distance_bias is not None:
            weight = layer.distance_bias.weight
            # The layer multiplies its stored biases by `BIAS_SCALE`.
            weight.copy_(_distance_biases(weight.shape, layer.layer_idx == 0, has_window) / BIAS_SCALE)


def _initialize_name_lookup(layer: AttractorAttention, losses: nn.ModuleDict) -> None:
    """Makes a layer's first head attend to tokens that are like its own, and copy what it finds there.

    `losses` holds the modules of the model's extra losses by name.
    """
    head_width = layer.head_dim
    if layer.q_norm is not None:
        layer.q_norm.weight.fill_(_LOOKUP_SHARPNESS)
    # With equal projections for queries and keys, a token scores highest on tokens that resemble it.
    layer.k_proj.weight[:head_width] = layer.q_proj.weight[:head_width]
    if TOKEN_BITS in losses:
        # That loss teaches the state to hold a hash of the current name. Queries and keys start as that loss's own
        # readout of the hash, so that equal names match.
        hash_readout = losses.get_submodule(TOKEN_BITS).get_parameter("head.weight")[:head_width]
        layer.q_proj.weight[: len(hash_readout)] = hash_readout
        layer.k_proj.weight[: len(hash_readout)] = hash_readout
    # The transpose of the value projection writes what the head found back along the directions that it was read from.
    layer.o_proj.weight[:, :head_width] = layer.v_proj.weight[:head_width].T


def _distance_biases(shape: torch.Size, is_first_layer: bool, has_window: bool) -> Tensor:
    """Returns the bias for each distance and head, of shape `(distances, heads)`.

    A distance counts the tokens from a query back to a key. The module's docstring lists the three patterns.
    """
    distance_count, head_count = shape
    distances, heads = torch.meshgrid(torch.arange(distance_count), torch.arange(head_count), indexing="ij")
    if is_first_layer:
        biases = _PREVIOUS_TOKEN_BONUS * (distances == heads + 1)
    elif has_window:
        biases = -(distances * 0.5**heads)  # Each head fades half as fast as the one before.
    else:
        beyond_sentence = (distances - _SENTENCE_TOKENS).clamp_min(0)
        biases = -(_FADE_PER_TOKEN * beyond_sentence * (heads > 0))
    if not has_window:
        biases[0, 0] -= _SELF_MATCH_PENALTY  # Otherwise the look-up's best match would be the token itself.
    return biases
