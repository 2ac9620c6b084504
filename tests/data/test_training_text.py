"""The training text begins with the prompt, and no tool's result is scored. `template_survey.py` has all templates."""

import pytest

from attractor_data.text.document_types import Chat
from attractor_data.tokenization.encoder import DocumentEncoder
from attractor_data.tokenization.token_counts import marked_text
from template_survey import CONVERSATIONS, answer, call, check, texts_of, tokenizer_with, user

GEMMA_CALL = '<|tool_call>call:find_bed{plant:<|"|>PLANT1<|"|>}<tool_call|><|tool_response>'
GEMMA_RESULT = 'response:find_bed{value:<|"|>RESULT1<|"|>}<tool_response|>'


def encoder_for(name, train_on="answers"):
    return DocumentEncoder(tokenizer_with(name), train_on)


def marked(encoder, messages):
    return marked_text(encoder, encoder.example(Chat.of(messages))).rstrip()


@pytest.mark.parametrize("name", ["gemma4_v9", "glm4_7", "lfm2_2_5_v4", "nemotron_3_nano", "qwen3"])
def test_every_kind_of_conversation_trains_rightly(name):
    tokenizer = tokenizer_with(name)
    for messages in CONVERSATIONS.values():
        check(tokenizer, DocumentEncoder(tokenizer, "answers"), messages)


@pytest.mark.parametrize(
    ("name", "kind", "ending"),
    [
        ("olmo3_think", "an answer", "assistant\n<think>⟦</think>ANSWER1</s>⟧"),
        ("nemotron_3_nano", "an answer", "assistant\n<think>\n⟦</think>ANSWER1<|im_end|>⟧"),
        ("gemma4_v9", "an answer", "model\n<|channel>thought\n<channel|>⟦ANSWER1<turn|>⟧"),
        ("gemma4_v9", "a result", f"model\n⟦{GEMMA_CALL}⟧{GEMMA_RESULT}⟦ANSWER2<turn|>⟧"),
    ],
)
def test_what_the_model_must_write_is_scored_to_the_character(name, kind, ending):
    assert marked(encoder_for(name), CONVERSATIONS[kind]).endswith(ending)


def test_a_call_is_found_under_a_template_that_refuses_a_result_without_it():
    tokenizer = tokenizer_with("gptoss")
    check(tokenizer, DocumentEncoder(tokenizer, "answers"), CONVERSATIONS["results and reasoning"])


@pytest.mark.parametrize("name", ["gemma4_v9", "qwen3"])
def test_a_result_in_a_completion_is_not_scored(name):
    _, scored = texts_of(encoder_for(name), CONVERSATIONS["a result"], prompt_turns=1)
    assert "PLANT1" in scored and "ANSWER2" in scored and "RESULT" not in scored


def test_marks_hold_in_a_text_that_is_built_from_the_prompt():
    messages = [user(1), answer(1), user(2), answer(2) | {"weight": 0}]
    for train_on in ("answers", "all"):
        text, scored = texts_of(encoder_for("olmo3_think", train_on), messages)
        assert "<think></think>ANSWER2" in text and "ANSWER1" in scored and "ANSWER2" not in scored


@pytest.mark.parametrize("name", ["gemma4_v10", "laguna", "qwen3_5_nothink"])
def test_reasoning_that_the_prompt_rules_out_is_refused_with_advice_that_works(name):
    tokenizer = tokenizer_with(name)
    with pytest.raises(ValueError, match="could never write the reasoning .* set enable_thinking = true"):
        texts_of(DocumentEncoder(tokenizer, "answers"), CONVERSATIONS["reasoning"])
    tokenizer.chat_template = "{%- set enable_thinking = true %}" + tokenizer.chat_template
    encoder = DocumentEncoder(tokenizer, "answers")
    check(tokenizer, encoder, CONVERSATIONS["reasoning"])
    assert "THOUGHT1" in texts_of(encoder, CONVERSATIONS["reasoning"])[1]


def test_results_inside_a_turn_of_the_data_are_refused():
    with_results = call(1) | {"tool_responses": [{"name": "find_bed", "response": "RESULT1"}]}
    with pytest.raises(ValueError, match="a turn of its own"):
        texts_of(encoder_for("gemma4_v9"), [user(1), with_results])


def test_the_rules_of_an_earlier_run_keep_the_templates_own_text_and_answers():
    encoder = encoder_for("gemma4_v9")
    encoder.refuses_lost_parts = False
    assert marked(encoder, CONVERSATIONS["an answer"]).endswith("model\n⟦ANSWER1<turn|>⟧")
    assert "RESULT1" in texts_of(encoder, CONVERSATIONS["a result"])[1]
