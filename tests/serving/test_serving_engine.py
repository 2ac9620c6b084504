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
from helpers import random_model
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
