"""The server's engine and its limits, without HTTP."""

import asyncio
from queue import Queue

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from attractor_serving import request_limits as limits
from attractor_serving.choices import Choice, StopStrings, generate_pieces
from attractor_serving.engine import Engine
from attractor_serving.jobs import Job, Token
from attractor_serving.sampling import saved_processors
from backbones import tiny_backbone, working_graft
from helpers import random_model
from modeling_attractor.runtime import batching
from modeling_attractor.runtime import paging as lm_paging

ENDLESS = {"solver_tol": 0, "solver_max_iter": 10**7}


def job_of(prompt=(3, 4, 5), most=4, **fields):
    return Job(list(prompt), most, [], fields.pop("processors", []), False, **fields)


def outcome(engine, job):
    job.send = (events := Queue()).put
    engine.submit(job)
    while isinstance(event := events.get(timeout=60), Token):
        pass
    return event


@pytest.mark.parametrize("work", [None, limits.WorkBudget()], ids=["in the batch", "beside it"])
def test_a_prompts_solve_stops_when_its_client_leaves(tokenizer, work):
    model, hog, passes = random_model(), job_of(solver_arguments=ENDLESS, work_budget=work), []

    async def leave_after_some_passes(engine):
        waiting = asyncio.ensure_future(anext(generate_pieces(engine, [Choice(0, hog, tokenizer, [])])))
        while len(passes) < 20:
            await asyncio.sleep(0.001)
        waiting.cancel()
        await asyncio.wait([waiting])

    with Engine(model) as engine:
        model.model.attractor.layers[0].register_forward_hook(lambda *_: passes.append(1))
        asyncio.run(leave_after_some_passes(engine))
        left_at = len(passes)
        assert outcome(engine, job_of(solver_arguments={"solver_max_iter": 0}, work_budget=work)) == "length"
    assert len(passes) <= left_at + 1


def test_a_batch_goes_on_beside_a_heavy_job():
    with Engine(random_model()) as engine:
        engine.submit(hog := job_of(solver_arguments=ENDLESS, work_budget=limits.WorkBudget(), send=lambda _: None))
        assert outcome(engine, job_of()) == "length" and not hog.is_over


def test_iterations_are_counted_as_they_are_made(monkeypatch):
    monkeypatch.setattr(limits, "_MAX_WORK", 50)
    with Engine(random_model()) as engine:
        cut = job_of(
            most=30, solver_arguments={"solver_tol": 0, "solver_max_iter": 20}, work_budget=limits.WorkBudget()
        )
        assert (outcome(engine, cut), len(cut.tokens)) == ("length", 2)
        assert "over this server's limit" in str(
            outcome(engine, job_of(solver_arguments=ENDLESS, work_budget=limits.WorkBudget()))
        )


@pytest.mark.parametrize(
    "settings", [{"suppress_tokens": list(range(25)), "repetition_penalty": 1.5}, {"no_repeat_ngram_size": 1}]
)
def test_the_models_own_generation_settings_hold(settings):
    model = random_model()
    plain = model.generate(torch.tensor([[3, 4, 5]]), max_new_tokens=9, eos_token_id=None)[0, 3:].tolist()
    model.generation_config.update(**settings)
    expected = model.generate(torch.tensor([[3, 4, 5]]), max_new_tokens=9, eos_token_id=None)[0, 3:].tolist()
    with Engine(model) as engine:
        outcome(engine, job := job_of(most=9, processors=saved_processors(model.generation_config, model.device)))
    assert job.tokens == expected != plain


def test_a_model_that_paging_gets_wrong_is_not_batched(monkeypatch, caplog):
    exchange = lm_paging.PagedView._exchange
    monkeypatch.setattr(lm_paging.PagedView, "_exchange", lambda *given: [-each for each in exchange(*given)])
    with Engine(random_model()) as engine:
        assert outcome(engine, job_of()) == "length"
    assert "other logits" in caplog.text


@pytest.fixture
def long_model(monkeypatch):
    """Its whole context would take over 8 MB of cache, and the default share of memory is cut to 1 MB."""
    monkeypatch.setattr(batching, "_MAX_CPU_CACHE_BYTES", 2**20)
    return working_graft(tiny_backbone("llama", max_position_embeddings=2**15))


def cache_bytes(engine):
    return engine._batch_manager.batch_processor.cache.cache_tensor.nbytes


def test_the_context_shrinks_to_what_the_caches_share_of_memory_holds(long_model, caplog):
    with Engine(long_model) as engine:
        assert 2**19 < cache_bytes(engine) <= 2**20
        assert f"a context of {engine.context_length:,} tokens, of the model's 32,768. --max_model_len" in caplog.text
        longest = job_of([3] * (engine.context_length - 2), most=2, solver_arguments={"solver_max_iter": 1})
        assert (outcome(engine, longest), len(longest.tokens)) == ("length", 2)


def test_max_model_len_sets_the_context_up_to_the_models_own(long_model, caplog):
    with Engine(long_model, max_model_len=2**14) as engine:
        assert engine.context_length == 2**14 and cache_bytes(engine) > 2**22
    assert "--max_model_len" not in caplog.text
    with pytest.raises(ValueError, match="the model's context is 32,768"):
        Engine(long_model, max_model_len=2**15 + 1)


def test_batching_without_a_server_keeps_to_the_same_memory(long_model, caplog):
    manager = long_model.init_continuous_batching()
    assert "set num_blocks" in caplog.text
    with pytest.raises(ValueError, match="has 8,000 tokens"):
        manager.add_request([3] * 8000)


def test_a_long_text_is_never_tokenized_whole(tokenizer):
    lengths = []
    with pytest.raises(ValueError, match="over 100,000 tokens"):
        limits.check_prompt_size(lambda text, **_: lengths.append(len(text)) or tokenizer(text), "a b " * 10**6, 10**5)
    assert max(lengths) <= 2**14 and sum(lengths) < 10**6


@given(st.lists(st.text("ab", max_size=3)), st.lists(st.text("ab", min_size=1, max_size=4), max_size=3))
def test_a_stop_string_is_found_however_the_text_arrives(parts, stops):
    text, stopper = "".join(parts), StopStrings(stops)
    begun = next((text[:end] for end in range(len(text) + 1) if text[:end].endswith(tuple(stops))), None)
    expected = text if begun is None else begun[: -max(len(stop) for stop in stops if begun.endswith(stop))]
    assert "".join(map(stopper.feed, parts)) + stopper.held_back == expected
