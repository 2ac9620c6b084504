"""The server parses the tool calls of every family in transformers' table. The model's tokens are scripted."""

import json
from functools import cache
from types import SimpleNamespace

import pytest
import torch
from starlette.testclient import TestClient
from transformers import AutoConfig, GenerationConfig
from transformers.cli.serving.utils import _RESPONSE_TEMPLATE_FALLBACKS

from attractor_serving.app import _build_app
from attractor_serving.response_templates import find_response_template
from modeling_attractor.configuration_attractor_graft import GraftConfig
from template_survey import TOOLS, call, tokenizer_with, user

# Each entry of the table is known here by its first type, and has the chat template of one of its models.
CHAT_TEMPLATES = {"qwen2": "qwen3", "qwen3_5": "qwen3_5_nothink", "gemma4": "gemma4_v9_training"}
FAMILIES = [(model_type, types) for types in _RESPONSE_TEMPLATE_FALLBACKS for model_type in types]
cached_tokenizer = cache(tokenizer_with)


def graft_on(backbone_config):
    return GraftConfig(backbone_config=backbone_config, attractor_output_scale=0.1)


def engine_that_writes(text, tokenizer, config):
    """Stands in for the engine of a model that answers every prompt with `text`."""
    ids = [*tokenizer.encode(text), tokenizer.eos_token_id]

    def submit(job):
        for logits in torch.eye(len(tokenizer))[ids]:
            job.choose_token(logits, 0)

    model = SimpleNamespace(config=config, generation_config=GenerationConfig(eos_token_id=ids[-1]), device="cpu")
    return SimpleNamespace(model=model, context_length=4096, submit=submit)


@pytest.mark.parametrize(("model_type", "types"), FAMILIES, ids=[model_type for model_type, _ in FAMILIES])
def test_a_call_in_the_familys_own_form_is_parsed(model_type, types):
    tokenizer = cached_tokenizer(CHAT_TEMPLATES[types[0]])
    tokenizer.response_template = None
    checkpoint = AutoConfig.for_model(model_type)
    for backbone in (checkpoint, checkpoint.get_text_config()):
        for config in (backbone, graft_on(backbone)):
            assert find_response_template(tokenizer, config) == _RESPONSE_TEMPLATE_FALLBACKS[types]

    options = {"tools": TOOLS, "tokenize": False}
    prompt = tokenizer.apply_chat_template([user(1)], add_generation_prompt=True, **options)
    written = tokenizer.apply_chat_template([user(1), call(1)], **options).removeprefix(prompt)
    engine = engine_that_writes(written, tokenizer, graft_on(checkpoint))
    with TestClient(_build_app("model", tokenizer, engine)) as client:
        reply = client.post("/v1/chat/completions", json={"messages": [user(1)], "tools": TOOLS})
        response = client.post("/v1/responses", json={"input": "Where?", "tools": TOOLS})

    (choice,) = reply.json()["choices"]
    assert choice["finish_reason"] == "tool_calls"
    (chat_call,) = choice["message"]["tool_calls"]
    (response_call,) = [item for item in response.json()["output"] if item["type"] == "function_call"]
    for function in (chat_call["function"], response_call):
        assert (function["name"], json.loads(function["arguments"])) == ("find_bed", {"plant": "PLANT1"})


@pytest.mark.parametrize(("model_type", "thought"), [("qwen3_5", ""), ("qwen2", "<think>\nHm.\n</think>\n\n")])
def test_an_answer_begins_after_the_line_breaks_that_follow_a_thought(model_type, thought):
    tokenizer = cached_tokenizer(CHAT_TEMPLATES[model_type])
    tokenizer.response_template = None
    engine = engine_that_writes(f"{thought}One.\n\nTwo.<|im_end|>", tokenizer, AutoConfig.for_model(model_type))
    with TestClient(_build_app("model", tokenizer, engine)) as client:
        reply = client.post("/v1/chat/completions", json={"messages": [user(1)]})
    assert reply.json()["choices"][0]["message"]["content"].startswith("One.\n\nTwo.")


def test_a_tokenizers_own_form_comes_first_and_an_unknown_family_has_none():
    assert find_response_template(SimpleNamespace(response_template={"a": 1}), AutoConfig.for_model("qwen3")) == {
        "a": 1
    }
    assert find_response_template(SimpleNamespace(), AutoConfig.for_model("llama")) is None
