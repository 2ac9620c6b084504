"""The steps model, with random weights that write many steps."""

import pytest
import torch
from transformers import AutoModelForCausalLM

from backbones import perturbed, tiny_backbone
from modeling_attractor import AttractorForCausalLM
from modeling_attractor.configuration_attractor_graft import StepsConfig
from modeling_attractor.runtime.backbone import add_attractor, graft_config, load_backbone
from modeling_attractor.step_layers import Elements, RecallAttention

SMALL = {"hidden_size": 12, "intermediate_size": 12, "num_attractor_layers": 2, "step_slots": 3, "step_window": 5}
SMALL |= {"step_vocabulary": [1, 2, 3], "solver_block_size": 4, "solver_max_iter": 200}


@pytest.fixture(scope="module")
def backbone(tmp_path_factory):
    torch.manual_seed(0)
    folder = tmp_path_factory.mktemp("backbone")
    tiny_backbone("llama").save_pretrained(folder)
    return folder


def steps_model(backbone, seed=0, **fields):
    torch.manual_seed(seed)
    config = graft_config(str(backbone), SMALL | fields, StepsConfig)
    return perturbed(add_attractor(config, load_backbone(config)), "attractor.layers", 0.2).requires_grad_(False)


def random_text(*shape):
    return torch.randint(4, 60, shape, generator=torch.Generator().manual_seed(1))


def written_one_token_at_a_time(model, text):
    """The steps of one text by plain greedy decoding, in which each token is a new pass over all before it."""
    attractor = model.model.attractor
    steps = torch.full((1, len(text), model.config.step_slots), -1)
    for position in range(len(text)):
        writable = sorted({*model.config.step_vocabulary, *text[: position + 1].tolist()})
        for slot in range(model.config.step_slots):
            so_far = (text[None, : position + 1], steps[:, : position + 1])
            candidates = attractor.candidates(model.get_input_embeddings(), text[None, :0], *so_far)
            states, _ = attractor.read(Elements.of(*so_far), candidates, attractor.empty_memories(1))
            if attractor.gates(states[0, -1])[0] <= 0:
                break
            assert candidates.token_ids.tolist()[-len(writable) :] == writable
            scores = candidates.embeddings[-len(writable) :] @ attractor.token_head(states[0, -1])
            steps[0, position, slot] = writable[scores.argmax()]
    return steps


@pytest.mark.parametrize("reads_steps", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_the_fixed_point_is_what_writing_one_token_at_a_time_gives(backbone, seed, reads_steps):
    model = steps_model(backbone, seed, reads_steps=reads_steps)
    text = random_text(14)
    expected = written_one_token_at_a_time(model, text)
    assert 0 < (expected >= 0).sum() < expected.numel()
    for block_size in (0, 1, 4):
        model.config.solver_block_size = block_size
        output = model.model(text[None], solver_tol=0.9)
        assert output.solver_converged.all()
        assert torch.equal(output.step_ids, expected)
    wrong_start = torch.randint(4, 60, expected.shape)
    settings = model.config.solver_settings()
    solution = model.model.attractor(model.get_input_embeddings(), text[None], None, settings, 4, start=wrong_start)
    assert torch.equal(solution.point.long(), expected)
    checked = model(text_ids=text[None], step_ids=expected, answer_ids=torch.full((1, 14), -100))
    is_full = expected[..., -1] >= 0  # The model may want to go on where its slots end.
    assert not (checked.is_step_wrong & ~is_full).any()


def test_recall_shares_out_its_weight_from_the_newest_key():
    attention = perturbed(RecallAttention(StepsConfig(hidden_size=12)), size=0.3)
    inputs = torch.randn(1, 5, 12)
    keys_and_values = torch.randn(1, 4, 24)
    is_visible = torch.tensor([[[False, True, False, True]]])

    query = attention.q_proj(inputs)[0, -1].view(2, 6)
    keys, values = keys_and_values[0].view(4, 2, 2, 6).unbind(1)
    cosines = torch.cosine_similarity(query, keys, dim=-1)
    shares = (10 * (3 * attention.log_sharpness).exp() * cosines - 6 + 10 * attention.score_bias).sigmoid()[..., None]
    expected = shares[1] * values[1] + (1 - shares[1]) * shares[3] * values[3]
    found = attention(inputs, keys_and_values, is_visible)[0, 0]
    torch.testing.assert_close(found, attention.o_proj(expected.flatten()), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("reads_steps", [True, False])
def test_neither_padding_nor_the_cache_nor_later_tokens_change_the_logits(backbone, reads_steps):
    model = steps_model(backbone, reads_steps=reads_steps)
    text = random_text(2, 24)
    whole = torch.cat([model(row[None]).logits for row in text])
    torch.testing.assert_close(model(text[:, :9]).logits, whole[:, :9])

    mask = torch.ones(2, 30, dtype=torch.long)
    mask[0, :6] = 0
    mask[1, 24:] = 0
    padded = torch.zeros_like(mask).masked_scatter(mask.bool(), text)
    positions = (mask.cumsum(1) - 1).clamp_min(0)
    cache = None
    parts = []
    for start, stop in [(0, 17), (17, 18), (18, 19), (19, 30)]:
        output = model(padded[:, start:stop], mask[:, :stop], positions[:, start:stop], cache)
        cache = output.cache
        parts.append(output.logits)
    torch.testing.assert_close(torch.cat(parts, dim=1)[mask.bool()], whole.flatten(0, 1), rtol=1e-4, atol=1e-4)


def test_the_gate_mixes_one_token_into_the_backbones_prediction(backbone):
    model = steps_model(backbone)
    text = random_text(2, 10)
    plain = AutoModelForCausalLM.from_pretrained(backbone)(text).logits
    assert torch.equal(model(text, solver_max_iter=0).logits, plain)

    held = model.model(text)
    gate = held.answer_gate.sigmoid()[..., None]
    expected = (1 - gate) * plain.softmax(-1) + gate * torch.nn.functional.one_hot(held.answer_ids, plain.shape[-1])
    output = model(text, labels=text)
    torch.testing.assert_close(output.logits.softmax(-1), expected)
    torch.testing.assert_close(model(text, labels=text, skip_logits=True).loss, output.loss)


def test_every_way_to_generate_writes_the_same(backbone):
    model = steps_model(backbone)
    prompt = random_text(1, 9)
    options = {"max_new_tokens": 6, "do_sample": False, "eos_token_id": -1, "pad_token_id": 0}
    expected = model.generate(prompt, use_cache=False, **options)
    assert torch.equal(model.generate(prompt, **options), expected)
    assert torch.equal(model.generate(prompt, cache_implementation="static", **options), expected)
    results = model.generate_batch([prompt[0].tolist(), prompt[0, :7].tolist()], progress_bar=False, **options)
    assert expected[0, 9:].tolist() in [result.generated_tokens for result in results.values()]
    beams = options | {"num_beams": 2}
    assert torch.equal(model.generate(prompt, **beams), model.generate(prompt, use_cache=False, **beams))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_saved_model_holds_the_same_steps_in_any_precision(backbone, tmp_path, dtype):
    model = steps_model(backbone)
    model.model.backbone.bfloat16().float()
    model.save_pretrained(tmp_path)
    loaded = AttractorForCausalLM.from_pretrained(tmp_path, dtype=dtype)
    text = random_text(1, 12)
    assert torch.equal(loaded.model(text).step_ids, model.model(text).step_ids)
    assert loaded(text).logits.dtype == dtype


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"solver": "anderson"}, "no solver can mix"),
        ({"position_ids": torch.tensor([[0, 1, 2, 0, 1, 2]]), "use_cache": False}, "packed documents"),
        ({"input_ids": None, "inputs_embeds": torch.zeros(1, 6, 32)}, "needs input_ids"),
    ],
)
def test_what_it_cannot_do_is_refused(backbone, arguments, message):
    with pytest.raises(ValueError, match=message):
        steps_model(backbone)(**{"input_ids": random_text(1, 6)} | arguments)
