"""transformers' continuous batching gives each request what `generate` gives it alone."""

import pytest
import torch
from transformers import ContinuousBatchingConfig, GenerationConfig

from backbones import FAMILIES, tiny_backbone, working_graft
from helpers import random_baseline, random_model

PROMPTS = [[(7 * n + length) % 37 + 3 for n in range(length)] for length in (1, 2, 3, 5, 6, 7, 13, 22)]
NEW = 7
SMALL = {"page_size": 4, "max_batch_tokens": 9, "return_logprobs": True}  # so that prompts are cut into chunks
MODELS = {
    "attractor": random_model,
    "window": lambda: random_model(sliding_window=4),
    "blocks": lambda: random_model(solver_block_size=4, num_attractor_layers=2),
    "two passes": lambda: random_model(solver_max_iter=2),
    "deq": lambda: random_model(num_backbone_layers=0),
    "transformer": lambda: random_baseline("transformer"),
    "parcae": lambda: random_baseline("parcae"),
    "prelude": lambda: working_graft(
        tiny_backbone("llama"), hidden_size=24, num_attention_heads=2, num_prelude_layers=1
    ),
    **{name: lambda name=name: working_graft(tiny_backbone(name)) for name in FAMILIES if name != "lfm2"},
}


def alone(model, prompt, **solver):
    ids, options = (
        torch.tensor([prompt]),
        {"output_logits": True, "return_dict_in_generate": True, "eos_token_id": None},
    )
    output = model.generate(ids, attention_mask=torch.ones_like(ids), max_new_tokens=NEW, **options, **solver)
    return output.sequences[0, len(prompt) :].tolist(), torch.cat(output.logits).log_softmax(-1).amax(-1).tolist()


def batched(model, sizes=SMALL, prompts=PROMPTS, **solver):
    config = GenerationConfig(max_new_tokens=NEW, eos_token_id=-1, do_sample=False)
    return list(model.generate_batch(prompts, config, ContinuousBatchingConfig(**sizes), **solver).values())


def assert_same(result, expected, tolerance=1e-3):
    assert (result.generated_tokens, result.logprobs) == (expected[0], pytest.approx(expected[1], abs=tolerance))


@pytest.mark.parametrize("name", MODELS)
def test_a_batch_of_mixed_lengths(name):
    model = MODELS[name]()
    for prompt, result in zip(PROMPTS, batched(model), strict=True):
        assert_same(result, alone(model, prompt))


def test_a_float32_attractor_keeps_its_bits_in_a_bfloat16_backbones_cache():
    model = working_graft(tiny_backbone("llama").bfloat16())
    assert_same(*batched(model, prompts=PROMPTS[-1:]), alone(model, PROMPTS[-1]), tolerance=1e-5)


def test_requests_that_wait_or_are_set_aside_for_want_of_cache_come_out_the_same():
    model = random_model(solver_tol=1e-6)
    for prompt, result in zip(PROMPTS, batched(model, SMALL | {"num_blocks": 9, "safety_margin": 0}), strict=True):
        assert result.generated_tokens == alone(model, prompt)[0]


def test_each_request_gets_its_own_solver_and_a_bad_one_harms_no_other():
    model, prompt = random_model(), PROMPTS[-1]
    solvers = [{}, {"solver_max_iter": 0}, {"solver_max_iter": 1}, {"solver_max_iter": 2, "solver_block_size": 3}]
    config = GenerationConfig(max_new_tokens=NEW, eos_token_id=-1, do_sample=False)
    with model.continuous_batching_context_manager(
        config, continuous_batching_config=ContinuousBatchingConfig(**SMALL)
    ) as manager:
        names = [manager.add_request(prompt, **solver) for solver in solvers]
        for ids, solver in (([], {}), ([40], {}), ([3] * 9999, {}), (prompt, {"solver_tol": -1})):
            with pytest.raises(ValueError):
                manager.add_request(ids, **solver)
        results = {result.request_id: result for result in (manager.get_result(timeout=60) for _ in names)}
    for name, solver in zip(names, solvers, strict=True):
        assert_same(results[name], alone(model, prompt, **solver))
    assert len({round(sum(result.logprobs), 3) for result in results.values()}) > 2
    assert_same(*batched(model, prompts=[prompt], solver_max_iter=0), alone(model, prompt, solver_max_iter=0))


def test_keywords_take_effect_or_are_refused_and_so_is_a_bad_prompt():
    model, prompt = random_model(), PROMPTS[-1]
    greedy, _ = alone(model, prompt)

    def tokens(prompts=(prompt,), **options):
        return [
            each.generated_tokens
            for each in model.generate_batch(list(prompts), max_new_tokens=NEW, **options).values()
        ]

    assert tokens(eos_token_id=greedy[0]) == [greedy[:1]] and tokens(do_sample=True, temperature=9.0) != [greedy]
    with pytest.raises(TypeError, match="Did you mean 'solver_max_iter'"):
        tokens(solver_max_iters=0)
    for options in ({"repetition_penalty": 2.0}, {"prompts": [prompt, []]}, {"prompts": ["text"]}):
        with pytest.raises(ValueError):
            tokens(**options)


def test_default_sizes_stop_at_the_context():
    model = random_model(max_position_embeddings=24)
    (result,) = model.generate_batch([PROMPTS[-1]], max_new_tokens=50).values()
    assert result.error is None and len(result.generated_tokens) == 2


def test_a_cache_that_cannot_be_paged_is_refused():
    with pytest.raises(ValueError, match="only `generate` can keep"):
        batched(working_graft(tiny_backbone("lfm2")))
