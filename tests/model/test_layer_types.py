"""Layers that differ: windowed or full, with or without positions, and with a learned scale on the queries."""

import pytest
import torch
from torch.nn import functional as F
from transformers import DynamicCache, LlamaConfig, LlamaModel, StaticCache

from attractor_training.recipes.loading import load_recipe
from helpers import gradients, random_model
from modeling_attractor import AttractorConfig, AttractorForCausalLM, attention
from modeling_attractor.attention import Context
from modeling_attractor.attractor import Attractor

FULL, SLIDING = "full_attention", "sliding_attention"
MIXED = {"num_attractor_layers": 2, "sliding_window": 3, "no_rope_layers": [1, 0, 1], "q_norm_weight": True}
MIXED |= {"solver_tol": 1e-10, "gate_init": 0.05}


@pytest.fixture(params=[[SLIDING, FULL, SLIDING], [FULL, SLIDING, SLIDING], [SLIDING, SLIDING, FULL]], ids=str)
def mixed(request):
    return random_model(layer_types=request.param, **MIXED).double()


@pytest.fixture
def ids():
    return torch.randint(3, 40, (2, 12))


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-8)


def test_each_layer_attends_as_its_settings_say(mixed, ids):
    seen = []
    for module in mixed.modules():
        if hasattr(module, "q_proj"):
            module.register_forward_hook(lambda layer, given, output: seen.append((layer, given[0], output)))
    mixed(ids, solver_max_iter=1)
    distance, turn = torch.arange(12)[:, None] - torch.arange(12), torch.arange(12.0).double()[:, None]
    angles = torch.polar(torch.tensor(1.0).double(), turn * 50_000 ** -(torch.arange(4).double() / 4))
    for index, (layer, hidden, output) in enumerate(seen[:3]):
        heads = [getattr(layer, f"{each}_proj")(hidden).view(2, 12, 2, 8).transpose(1, 2) for each in "qkv"]
        for at, scale in enumerate((layer.q_norm.weight, 1)):  # in Qwen3's order
            normed = scale * F.rms_norm(heads[at], (8,), eps=2**-23)
            turned = torch.complex(*normed.chunk(2, -1)) * (angles if index != 1 else 1)
            heads[at] = torch.cat([turned.real, turned.imag], -1)
        mask = (distance >= 0) & (distance < (3 if mixed.config.layer_types[index] == SLIDING else 12))
        attended = F.scaled_dot_product_attention(*heads, mask)
        assert_same(output, layer.o_proj(attended.transpose(1, 2).flatten(2)))


@pytest.mark.parametrize("as_band", [False, True])
@torch.no_grad()
def test_caches_blocks_padding_and_packing_change_nothing(mixed, ids, as_band, monkeypatch):
    expected = mixed(ids, use_cache=False).logits
    if as_band:
        monkeypatch.setattr(attention, "QUERY_CHUNK_SIZE", 1)
    for block in (0, 2):
        for cache in (DynamicCache(config=mixed.config), DynamicCache(), StaticCache(mixed.config, 20)):
            parts = [mixed(part, cache=cache, solver_block_size=block).logits for part in ids.split([5, 1, 6], dim=1)]
            assert_same(torch.cat(parts, dim=1), expected)
        padded = mixed(F.pad(ids, (3, 0)), F.pad(torch.ones_like(ids), (3, 0)), solver_block_size=block)
        packed = mixed(ids.view(1, 24), position_ids=torch.arange(24)[None] % 12, solver_block_size=block)
        assert_same((padded.logits[:, 3:], packed.logits.view_as(expected)), (expected, expected))


def test_it_generates_trains_and_loads(mixed, ids, tmp_path):
    options = {"attention_mask": torch.ones_like(ids).triu(), "max_new_tokens": 5}
    expected = mixed.generate(ids, use_cache=False, **options)
    for cache in (None, "static"):
        assert torch.equal(mixed.generate(ids, cache_implementation=cache, **options), expected)
    assert all(slope.any() for slope in gradients(mixed, ids, labels=ids).values())
    mixed.save_pretrained(tmp_path)
    assert torch.equal(AttractorForCausalLM.from_pretrained(tmp_path)(ids).logits, mixed(ids).logits)


@torch.no_grad()
def test_the_attractor_refines_any_models_hidden_states_with_a_cache_of_its_own(ids):
    shape = {"vocab_size": 40, "hidden_size": 16, "num_attention_heads": 2, "intermediate_size": 16}
    proposal = LlamaModel(LlamaConfig(num_hidden_layers=1, **shape)).double()(ids).last_hidden_state
    config = AttractorConfig(num_backbone_layers=0, solver_tol=1e-11, attn_implementation="sdpa", **shape)
    attractor, cache = Attractor(config, range(1)).double(), DynamicCache()

    def solved(hidden, cache):
        return attractor(hidden, Context.build(config, hidden, None, None, cache), config.solver_settings()).value

    assert_same(torch.cat([solved(part, cache) for part in proposal.split([10, 1, 1], 1)], 1), solved(proposal, None))


def test_a_recipe_takes_them_as_flags():
    recipe = load_recipe("cups", layer_types=f"{SLIDING},{FULL}", no_rope_layers="[1, 0]", q_norm_weight="true")
    assert recipe.model["layer_types"] == [SLIDING, FULL] and recipe.model["no_rope_layers"] == [1, 0]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"layer_types": [FULL]}, "each of 2 backbone and then 1 attractor layers"),
        ({"layer_types": [FULL, FULL, "chunked_attention"]}, "layer_types needs"),
        ({"no_rope_layers": [0, 1, 2]}, "no_rope_layers needs 0 or 1"),
        ({"layer_types": [FULL, FULL, SLIDING]}, "Set sliding_window"),
        ({"layer_types": [FULL] * 3, "sliding_window": 4}, "and only then"),
    ],
)
def test_impossible_ones_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        AttractorConfig.from_preset("tiny", **fields)
