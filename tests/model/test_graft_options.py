"""Biases by distance, losses with weights and labels, and what a graft reads and writes."""

import pytest
import torch
from torch.nn import functional as F

from backbones import perturbed, tiny_backbone, working_graft
from helpers import gradients, random_model
from modeling_attractor import AttractorForCausalLM
from modeling_attractor.runtime.backbone_probe import probe_tokens

EXACT = {"solver_tol": 1e-6, "solver_max_iter": 200, "solver_min_iter": 1}
GATED = {"attractor_reads": [0, 1], "hidden_size": 16, "standardize_reads": True, "output_gate": True}


def biased(**fields):
    return random_model(distance_biases=5, num_backbone_layers=1, gate_init=0.2, **EXACT | fields)


def test_a_head_with_no_queries_attends_by_its_biases_alone():
    model = biased(attn_implementation="eager")
    attention = model.model.layers[0].self_attn
    attention.q_proj.weight.data.zero_()
    weights, table = (
        model(torch.arange(9)[None], output_attentions=True).attentions[0][0],
        attention.distance_bias.weight,
    )
    for query in range(9):
        scores = torch.stack([10 * table[min(query - key, 4)] for key in range(query + 1)], dim=1)
        torch.testing.assert_close(weights[:, query, : query + 1], scores.softmax(-1))


@pytest.mark.parametrize("window", [None, 3])
@torch.no_grad()
def test_biases_are_the_same_with_a_cache_padding_packing_and_blocks(window):
    model, ids = biased(sliding_window=window, max_position_embeddings=256), torch.randint(3, 40, (1, 140))
    whole, close = model(ids).logits, lambda a, b: torch.testing.assert_close(a, b, rtol=0, atol=2e-4)
    close(model(ids, solver_block_size=48).logits, whole)
    close(model(ids[:, 9:12], cache=model(ids[:, :9]).cache).logits, whole[:, 9:12])
    mask, positions = (torch.arange(14) >= 2)[None].long(), torch.arange(-2, 12)[None]
    close(model(F.pad(ids[:, :12], (2, 0)), mask, positions.clamp_min(0)).logits[:, 2:], whole[:, :12])
    packed = model(ids[:, :8].repeat(1, 2), position_ids=torch.arange(8).repeat(2)[None], use_cache=False)
    close(packed.logits[:, 8:], whole[:, :8])
    options = {"max_new_tokens": 3, "return_dict_in_generate": True, "output_logits": True, "eos_token_id": None}
    for kind in ("dynamic", "static"):
        output = model.generate(ids[:, :8], cache_implementation=kind, **options)
        close(torch.stack(output.logits, 1), model(output.sequences).logits[:, 7:-1])


def test_biases_learn_and_are_refused_by_kernels_that_take_no_table():
    ids = torch.randint(3, 40, (2, 12))
    assert all(grad.any() for name, grad in gradients(biased(), ids, labels=ids).items() if "distance" in name)
    with pytest.raises(ValueError, match="distance_biases"):
        biased(attn_implementation="flex_attention")(ids)


def test_a_loss_has_its_own_head_and_labels_and_the_head_is_saved(tmp_path):
    model = random_model(extra_losses={"token_labels": 0.5, "token_bits": 2}, num_labels=3).train()
    ids, classes, bits = torch.randint(3, 40, (2, 8)), torch.randint(3, (2, 8)), torch.randint(2, (2, 8, 24))
    classes[:, :5] = -100
    own = {"token_labels": classes, "token_bits": (bits * 2 ** torch.arange(24)).sum(-1)}
    output = model(ids, labels=ids, extra_labels=own)
    state, heads = model.model(ids, adds_auxiliary_loss=True).equilibrium, model.model.attractor_losses
    state = state / state.square().mean(-1, keepdim=True).add(1e-6).sqrt()
    first = F.cross_entropy(heads["token_labels"].head(state).mT, classes, reduction="sum")
    second = -F.logsigmoid(heads["token_bits"].head(state) * (2 * bits - 1)).mean(-1).sum()
    torch.testing.assert_close(output.auxiliary_loss, (0.5 * first + 2 * second) / 14)
    model.save_pretrained(tmp_path)
    loaded = AttractorForCausalLM.from_pretrained(tmp_path).train()
    torch.testing.assert_close(loaded(ids, labels=ids, extra_labels=own).loss, output.loss)
    for wrong, message in (({"typo": classes}, "'typo', which is not in"), (None, "Pass it extra_labels")):
        with pytest.raises(ValueError, match=message):
            model(ids, labels=ids, extra_labels=wrong)


@torch.no_grad()
def test_a_gated_graft_is_its_backbone_at_first_and_wherever_the_gate_is_shut(tmp_path):
    backbone, ids = tiny_backbone("llama"), torch.randint(3, 60, (2, 8))
    model, expected = AttractorForCausalLM.from_backbone(backbone, **GATED), backbone(ids).logits
    assert torch.equal(model(ids).logits, expected)
    perturbed(model, "attractor").save_pretrained(tmp_path)
    torch.testing.assert_close(AttractorForCausalLM.from_pretrained(tmp_path)(ids).logits, model(ids).logits)
    assert not torch.allclose(model(ids).logits, expected, atol=1e-2)
    model.model.attractor_gate.bias.fill_(-50)
    torch.testing.assert_close(model(ids).logits, expected)


@torch.no_grad()
def test_a_gated_graft_is_its_backbone_at_0_iterations():
    backbone = tiny_backbone("llama")
    model = working_graft(backbone, size=0.3, **GATED)
    ids = torch.randint(3, 60, (2, 8))
    assert not torch.allclose(model(ids, solver_max_iter=1).logits, backbone(ids).logits, atol=1e-2)
    assert torch.equal(model(ids, solver_max_iter=0).logits, backbone(ids).logits)
    assert torch.equal(
        model.generate(ids, max_new_tokens=4, solver_max_iter=0), backbone.generate(ids, max_new_tokens=4)
    )


def test_num_labels_sizes_the_head_on_a_backbone(tmp_path):
    model = AttractorForCausalLM.from_backbone(tiny_backbone("llama"), num_labels=3, extra_losses={"token_labels": 1.0})
    model.save_pretrained(tmp_path)
    loaded = AttractorForCausalLM.from_pretrained(tmp_path).train()
    assert loaded.model.attractor_losses["token_labels"].head.out_features == 3
    ids = torch.randint(3, 60, (2, 8))
    assert loaded(ids, labels=ids, extra_labels={"token_labels": ids % 3}).auxiliary_loss > 0


def test_what_is_read_has_no_mean_and_channels_of_one_size():
    model, read = AttractorForCausalLM.from_backbone(tiny_backbone("gpt2"), **GATED), []
    model.model.attractor_input.register_forward_pre_hook(lambda _, given: read.append(given[0].flatten(0, 1)))
    model(probe_tokens(model, (32, 32)))
    assert read[0].mean(0).abs().max() < 1e-5 and read[0].std(0).std() < 1e-5 < read[0].std()


@pytest.mark.parametrize("family", ["llama", "gpt2", "gemma2", "gpt_neox"])
def test_an_early_exit_gives_the_same_equilibrium_without_the_later_layers(family):
    model, ran = working_graft(tiny_backbone(family), **GATED | {"attractor_reads": [0, -2]}), []
    for name, module in model.model.backbone.named_modules():
        if name.endswith(".mlp"):
            module.register_forward_hook(lambda *_: ran.append(1))
    ids, options = torch.randint(3, 60, (2, 8)), {"use_cache": False, "output_solver_trace": True}
    early = model.model(ids, early_exit=True, **options).solver_iterates
    assert len(ran) == 1 and torch.equal(early, model.model(ids, **options).solver_iterates) and len(ran) == 3
    with pytest.raises(ValueError, match="early_exit is for training"):
        model(ids, early_exit=True)
