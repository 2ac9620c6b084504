from itertools import product

import pytest
import torch
from transformers import DynamicCache, MistralConfig, StaticCache
from transformers.masking_utils import create_sliding_window_causal_mask

from helpers import gradients, random_baseline, random_model, relative_error
from modeling_attractor import AttractorConfig, attention

CONVERGED = {"solver_tol": 1e-10, "solver_max_iter": 200}
# Weak gates take half the passes, and still move the logits by 100,000 times what the tests allow.
SOON_CONVERGED = CONVERGED | {"gate_init": 0.02}
# Only a window that is shorter than the input makes a band.
WINDOWS = [(None, "table"), (4, "table"), (4, "band")]
CACHES = {
    "dynamic": lambda config: DynamicCache(config=config),
    "lazy": lambda config: DynamicCache(),
    "static": lambda config: StaticCache(config, 40),
}


def exact_model(**overrides):
    return random_model(num_attractor_layers=2, **overrides).double().requires_grad_(False)


def assert_same(actual, expected, atol=1e-8):
    torch.testing.assert_close(actual, expected, rtol=0, atol=atol)


@pytest.fixture
def ids():
    return torch.randint(40, (3, 23))


@pytest.fixture(params=["table", "band"])
def mask_kind(request, monkeypatch):
    """Makes these short inputs count as long."""
    if request.param == "band":
        monkeypatch.setattr(attention, "QUERY_CHUNK_SIZE", 3)


@pytest.mark.parametrize(("window", "mask_kind"), WINDOWS, indirect=["mask_kind"])
@pytest.mark.parametrize("budget", [{"solver_max_iter": 3}, {"solver_tol": 1e-2}], ids=str)
def test_blocks_are_the_calls_that_a_user_could_make_through_the_cache(ids, window, budget, mask_kind):
    model, cache = exact_model(sliding_window=window), DynamicCache()
    pieces = [model(part, cache=cache, **budget) for part in ids.split(5, dim=1)]
    blocked = model(ids, solver_block_size=5, **budget)
    for name in ("logits", "solver_iterations", "solver_residual"):
        assert_same(blocked[name], torch.cat([piece[name] for piece in pieces], dim=1))


@pytest.mark.parametrize(
    ("window", "mask_kind"), [*WINDOWS, (2, "table"), (2, "band"), (64, "table")], indirect=["mask_kind"]
)
@torch.inference_mode()
def test_the_equilibrium_is_the_same_with_any_cache_and_any_blocks(ids, window, mask_kind):
    model, parts = exact_model(sliding_window=window, **SOON_CONVERGED), ids[:, :20].split([2, 8, 1, 1, 8], dim=1)
    expected = model(ids[:, :20], use_cache=False).logits
    assert (model(ids[:, :20], solver_max_iter=1).logits - expected).abs().max() > 1e-3
    for kind, block in product(CACHES, (0, 1, 4)):
        cache = CACHES[kind](model.config)
        pieces = [model(part, cache=cache, solver_block_size=block).logits for part in parts]
        assert (torch.cat(pieces, dim=1) - expected).abs().max() < 1e-8, (kind, block)


@pytest.mark.parametrize("attention", ["sdpa", "eager"])
@pytest.mark.parametrize("kind", ["attractor", "transformer", "parcae"])
def test_the_window_is_that_of_transformers_own_models(ids, attention, kind, mask_kind):
    model = exact_model() if kind == "attractor" else random_baseline(kind).double()
    model.set_attn_implementation(attention)
    theirs = MistralConfig(sliding_window=4, attn_implementation="sdpa")
    table = create_sliding_window_causal_mask(theirs, torch.zeros(3, 23, 1), None, None)
    full, expected = model(ids).logits, model(ids, attention_mask=table).logits
    model.config.sliding_window = 4
    assert_same(model(ids).logits, expected)
    assert (full - expected).abs().max() > 1e-2
    cache = model(ids[:, :12], **CONVERGED if kind == "attractor" else {}).cache
    assert {layer.keys.shape[2] for layer in cache.layers} == {3}


@pytest.mark.parametrize("block", [0, 4])
def test_with_a_window_neither_padding_nor_packing_changes_a_document(ids, block, mask_kind):
    model = exact_model(sliding_window=4, solver_block_size=block, solver_max_iter=4)
    mask = (torch.arange(23) >= torch.tensor([[0], [6], [21]])) & (torch.arange(23) < torch.tensor([[18], [23], [23]]))
    alone = torch.cat([model(row[real][None]).logits[0] for row, real in zip(ids, mask, strict=True)])
    padded = model(ids, attention_mask=mask).logits
    assert_same(padded[mask], alone)
    assert padded.isfinite().all()
    assert_same(model(ids[mask][None], position_ids=(mask.cumsum(1) - 1)[mask][None]).logits[0], alone)


@pytest.mark.parametrize(("window", "mask_kind"), WINDOWS, indirect=["mask_kind"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cache_implementation": "static"},
        {"num_beams": 3},
        {"num_beams": 3, "cache_implementation": "static"},
        {"prompt_lookup_num_tokens": 3},
    ],
    ids=str,
)
@torch.inference_mode()
def test_generation_in_blocks_gives_the_tokens_of_whole_uncached_solves(window, options, mask_kind):
    model, ids = exact_model(sliding_window=window, **CONVERGED), torch.randint(4, (2, 11))
    rows = slice(1 if "prompt_lookup_num_tokens" in options else 0, None)
    mask = (torch.arange(11) >= torch.tensor([[3], [0]])).long()
    shared = {"attention_mask": mask[rows], "max_new_tokens": 6, "num_beams": options.get("num_beams", 1)}
    expected = model.generate(ids[rows], use_cache=False, **shared)
    assert torch.equal(model.generate(ids[rows], solver_block_size=3, **shared | options), expected)


def test_a_long_input_with_a_window_makes_no_table_of_all_pairs():
    model, sizes = random_model(sliding_window=4, max_position_embeddings=2000, solver_max_iter=2), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
        model(torch.randint(40, (1, 2000)))
    assert max(sizes) < 2000 * 100


def test_a_cache_that_has_forgotten_its_start_still_ends_at_the_context(ids):
    model = exact_model(sliding_window=4, max_position_embeddings=24, solver_max_iter=1)
    with pytest.raises(ValueError, match="past the model's context"):
        model(ids[:, :2], cache=model(ids).cache)


def test_a_block_that_ran_into_the_cap_leaves_no_later_token_converged(ids):
    model = exact_model(solver_block_size=1, solver_tol=1e-6)
    cap = int(model(ids).solver_iterations.float().median())
    output = model(ids, solver_max_iter=cap)
    within = output.solver_residual <= 1e-6
    assert torch.equal(output.solver_converged, within.cummin(dim=1).values)
    assert (within & ~output.solver_converged).any()


def test_a_trace_in_blocks_ends_at_the_result(ids):
    model = exact_model(solver_block_size=5)
    output = model(ids, output_solver_trace=True)
    assert len(output.solver_iterates) == len(output.solver_iterate_residuals) + 1 == output.solver_iterations.max() + 1
    assert_same(model.lm_head(model.model.norm(output.solver_iterates[-1])), output.logits)


@pytest.mark.parametrize("mode", ["one_step", "neumann", "phantom", "implicit", "unrolled"])
def test_blocks_do_not_change_the_gradient_at_the_equilibrium(ids, mode, mask_kind):
    settings = {"solver": "picard", "adjoint_tol": 1e-12, "sliding_window": 4, **CONVERGED}
    model = random_model(gradient=mode, num_attractor_layers=2, **settings).double().train()
    blocked = gradients(model, ids, labels=ids, solver_block_size=5)
    assert relative_error(blocked, gradients(model, ids, labels=ids)) < 1e-7


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"solver_block_size": -1}, "solver_block_size must be"),
        ({"sliding_window": 1}, "sliding_window must be"),
        ({"truncated_steps": 0}, "truncated_steps must be"),
        ({"residual_penalty": -1}, "residual_penalty must be"),
        ({"truncated_step": 3}, "Did you mean 'truncated_steps'"),
    ],
)
def test_impossible_values_are_refused_by_name(fields, message):
    with pytest.raises(ValueError, match=message):
        AttractorConfig(**fields)


def test_a_call_checks_its_block_size_and_refuses_a_window(ids):
    with pytest.raises(ValueError, match="solver_block_size must be"):
        exact_model()(ids, solver_block_size=2.5)
    with pytest.raises(TypeError, match="config.sliding_window"):
        exact_model()(ids, sliding_window=4)
