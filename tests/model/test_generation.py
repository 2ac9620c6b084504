from unittest.mock import patch

import pytest
import torch
from transformers import DynamicCache, GenerationConfig, StaticCache, TextIteratorStreamer, pipeline
from transformers.cache_utils import Cache, DynamicSlidingWindowLayer

from helpers import random_model
from modeling_attractor import AttractorForCausalLM

CONVERGED = {"solver_tol": 1e-9, "solver_max_iter": 200}
EXACT_BUDGETS = [{"solver_max_iter": 0}, {"solver_max_iter": 1}, CONVERGED]


@pytest.fixture
def exact(model):
    model.generation_config.eos_token_id = None
    return model.double().requires_grad_(False)


def greedy_without_cache(model, ids, steps, **budget):
    for _ in range(steps):
        ids = torch.cat([ids, model(ids, use_cache=False, **budget).logits[:, -1:].argmax(-1)], dim=1)
    return ids


def watch(model):
    """Collects the iterations of every forward pass."""
    seen = []
    model.register_forward_hook(lambda _module, _inputs, output: seen.append(output.solver_iterations))
    return seen


@pytest.mark.parametrize("budget", EXACT_BUDGETS, ids=str)
@pytest.mark.parametrize("kind", ["dynamic", "lazy", "static"])
@pytest.mark.parametrize("attention", ["sdpa", "eager"])
def test_cached_logits_equal_uncached_ones(exact, tokens, budget, kind, attention):
    exact.set_attn_implementation(attention)
    cache = {
        "dynamic": DynamicCache(config=exact.config),
        "lazy": DynamicCache(),
        "static": StaticCache(exact.config, 40),
    }[kind]
    pieces = [exact(part, cache=cache, **budget).logits for part in tokens.split([10, 1, 1, 12], dim=1)]
    torch.testing.assert_close(torch.cat(pieces, 1), exact(tokens, use_cache=False, **budget).logits, rtol=0, atol=1e-6)


@pytest.mark.parametrize("mode", ["neumann", "phantom", "unrolled"])
@pytest.mark.parametrize("static", [False, True])
def test_taking_gradients_leaves_the_cache_as_it_would_be_without(model, tokens, mode, static):
    model.config.gradient = mode
    results = []
    for grad in (False, True):
        cache = StaticCache(model.config, 40) if static else DynamicCache()
        with torch.set_grad_enabled(grad):
            results.append([model(part, cache=cache).logits for part in tokens.split(8, dim=1)])
    torch.testing.assert_close(results[0], results[1], rtol=0, atol=0)


def test_the_cache_has_one_slot_a_token_and_layer_however_many_iterations_ran(exact, tokens):
    for iterations in (1, 2, 20):
        cache = exact(tokens, solver_tol=0, solver_max_iter=iterations).cache
        assert [tuple(layer.keys.shape) for layer in cache.layers] == [(3, 2, 24, 16)] * 3


def test_a_decode_step_computes_the_new_position_only(exact, tokens):
    lengths = []
    for layer in (*exact.model.layers, *exact.model.attractor.layers):
        layer.mlp.register_forward_pre_hook(lambda _, inputs: lengths.append(inputs[0].shape[1]))
    exact.generate(tokens, max_new_tokens=4, solver_tol=0, solver_max_iter=3)
    assert lengths == [24] * 7 + [1] * 21


@pytest.mark.parametrize("budget", EXACT_BUDGETS, ids=str)
def test_every_greedy_route_gives_the_uncached_tokens(exact, tokens, budget):
    expected = greedy_without_cache(exact, tokens[:1, :12], 8, **budget)
    for route in (
        {},
        {"cache_implementation": "static"},
        {"prefill_chunk_size": 5},
        {"prompt_lookup_num_tokens": 3},
        {"assistant_model": random_model(vocab_size=384).double()},
    ):
        assert torch.equal(exact.generate(tokens[:1, :12], max_new_tokens=8, **route, **budget), expected), route


@pytest.mark.parametrize(
    "options",
    [
        {"num_beams": 3},
        {"num_beams": 3, "cache_implementation": "static"},
        {"do_sample": True, "num_return_sequences": 2},
    ],
    ids=str,
)
def test_beams_and_sampling_give_the_uncached_tokens(exact, tokens, options):
    torch.manual_seed(1)
    cached = exact.generate(tokens[:2, :8], max_new_tokens=8, **options, **CONVERGED)
    torch.manual_seed(1)
    options = {name: value for name, value in options.items() if name != "cache_implementation"}
    assert torch.equal(
        cached, exact.generate(tokens[:2, :8], max_new_tokens=8, use_cache=False, **options, **CONVERGED)
    )


@pytest.mark.parametrize("budget", [{"solver_max_iter": 3}, {"solver_tol": 1e-2}, CONVERGED], ids=str)
@pytest.mark.parametrize("cache", [None, "static"])
def test_a_left_padded_batch_generates_what_each_prompt_does_alone(exact, tokenizer, budget, cache):
    prompts = ["The for statement is used to", "A", "When an exception"]
    options = {"max_new_tokens": 6, "output_logits": True, "return_dict_in_generate": True, **budget}
    batch = exact.generate(
        **tokenizer(prompts, padding=True, return_tensors="pt"), cache_implementation=cache, **options
    )
    for row, prompt in enumerate(prompts):
        alone = exact.generate(**tokenizer(prompt, return_tensors="pt"), **options)
        torch.testing.assert_close(torch.stack(batch.logits)[:, row], torch.stack(alone.logits)[:, 0])


def test_generation_can_start_from_embeddings(exact, tokens):
    from_embeddings = exact.generate(inputs_embeds=exact.model.embed_tokens(tokens), max_new_tokens=5)
    assert torch.equal(from_embeddings, exact.generate(tokens, max_new_tokens=5)[:, 24:])


def test_streaming_yields_the_generated_text(exact, tokenizer, tokens):
    streamer = TextIteratorStreamer(tokenizer)
    generated = exact.generate(tokens[:1], max_new_tokens=10, streamer=streamer)
    assert "".join(streamer) == tokenizer.decode(generated[0])


def test_the_old_name_of_the_cache_argument_still_reaches_the_model(exact, tokens):
    cache = exact(tokens[:, :-1], solver_max_iter=1).cache
    last = exact(tokens[:, -1:], past_key_values=cache, solver_max_iter=1).logits
    torch.testing.assert_close(last, exact(tokens, solver_max_iter=1).logits[:, -1:])


def test_a_call_wins_over_a_generation_config_which_wins_over_the_model(model, tokens, tmp_path):
    def iterations(model, **options):
        seen = watch(model)
        model.generate(tokens, **options)
        return torch.cat(seen, 1).unique().tolist()

    config = GenerationConfig(max_new_tokens=2, solver_tol=0, solver_max_iter=3)
    assert iterations(model, generation_config=config) == [3]
    assert iterations(model, generation_config=config, solver_max_iter=0) == [0]
    model.generation_config.solver_max_iter = 2
    model.save_pretrained(tmp_path)
    reloaded = AttractorForCausalLM.from_pretrained(tmp_path)
    assert iterations(reloaded, max_new_tokens=2) == [2]
    assert iterations(reloaded, max_new_tokens=2, solver_max_iter=1) == [1]
    with pytest.raises(TypeError, match="Did you mean 'solver_tol'"):
        model.generate(tokens, generation_config=GenerationConfig(solver_toll=0.1))


def test_pipelines_take_solver_settings(trained_folder):
    generator = pipeline("text-generation", model=str(trained_folder), solver_tol=0, solver_max_iter=3)
    seen = watch(generator.model)
    assert generator("The for", max_new_tokens=2)[0]["generated_text"].startswith("The for")
    assert seen[-1] == 3
    generator("The for", max_new_tokens=2, solver="picard", solver_tol=0.9, solver_min_iter=2)
    assert seen[-1] == 2


def test_a_pipelines_default_length_fits_a_short_context(trained_folder):
    generator = pipeline("text-generation", model=str(trained_folder), solver_max_iter=1)
    assert len(generator("The for", eos_token_id=-1)[0]["generated_text"]) > 96


@pytest.mark.parametrize("cache", [None, "static"])
def test_generating_stops_at_the_context_with_a_warning(exact, tokens, cache):
    options = {"cache_implementation": cache, "solver_max_iter": 1}
    assert exact.generate(tokens, max_new_tokens=72, **options).shape[1] == 96
    with pytest.warns(UserWarning, match="after 72 new ones, and not 80"):
        assert exact.generate(tokens, max_new_tokens=80, min_new_tokens=80, **options).shape[1] == 96
    padded = torch.nn.functional.pad(tokens, (10, 0), value=-1)
    with pytest.warns(UserWarning, match="after 72 new ones"):
        ids = exact.generate(padded.clamp_min(0), attention_mask=padded >= 0, max_new_tokens=500, **options)
    assert ids.shape[1] == 106
    with pytest.raises(ValueError, match="past the model's context"):
        exact.generate(tokens.repeat(1, 5), max_new_tokens=1, **options)


@pytest.mark.parametrize(
    "route", [{}, {"num_beams": 3, "num_return_sequences": 2}, {"prompt_lookup_num_tokens": 3}], ids=str
)
@torch.no_grad()
def test_generate_reports_the_solve_behind_each_new_token(exact, tokens, route):
    solver, prompt = {"solver": "picard", "solver_tol": 1e-2}, tokens[:1].repeat(1, 2)
    output = exact.generate(prompt, max_new_tokens=10, return_dict_in_generate=True, **solver, **route)
    assert output.solver_converged.shape == (len(output.sequences), 10) and output.solver_converged.all()
    assert (output.solver_residual <= 1e-2).all() and (output.solver_iterations > 0).all()
    # After one pass, a token's residual is the same however the text was cut into calls.
    output = exact.generate(prompt, max_new_tokens=10, return_dict_in_generate=True, solver_max_iter=1, **route)
    expected = exact(output.sequences, solver_max_iter=1).solver_residual[:, 47:-1]
    torch.testing.assert_close(output.solver_residual, expected)


def test_after_a_rows_end_no_iterations_are_reported(exact, tokens):
    end = int(exact.generate(tokens, max_new_tokens=3)[0, -1])
    output = exact.generate(tokens, max_new_tokens=6, eos_token_id=end, return_dict_in_generate=True)
    for new, iterations in zip(output.sequences[:, 24:].tolist(), output.solver_iterations, strict=True):
        assert (iterations > 0).sum() == (new.index(end) + 1 if end in new else len(new))
    assert not output.solver_iterations.all()


@pytest.mark.parametrize("static", [False, True])
def test_a_cache_that_skipped_the_attractor_cannot_be_continued_with_it(exact, tokens, static):
    cache = exact(tokens, cache=StaticCache(exact.config, 40) if static else None, solver_max_iter=0).cache
    with pytest.raises(ValueError, match="skipped the attractor"):
        exact(tokens[:, :1], cache=cache)


def test_a_cache_that_cannot_be_rewritten_is_refused(exact, tokens):
    with pytest.raises(ValueError, match="sliding cache"):
        exact(tokens, cache=Cache(layers=[DynamicSlidingWindowLayer(sliding_window=4) for _ in range(3)]))


@torch.no_grad()
def test_sliced_products_decode_the_same_logits_and_still_call_hooks():
    model, ids = random_model(hidden_size=512, solver_tol=0, solver_max_iter=1), torch.randint(40, (1, 5))
    calls = []
    model.model.layers[0].mlp.up_proj.register_forward_hook(lambda *_: calls.append(1))
    cache = model(ids[:, :-1]).cache
    with patch("torch.bmm", wraps=torch.bmm) as sliced:
        decoded = model(ids[:, -1:], cache=cache).logits
    assert (sliced.call_count, len(calls)) == (12, 2)
    torch.testing.assert_close(decoded, model(ids).logits[:, -1:], atol=1e-4, rtol=0)
