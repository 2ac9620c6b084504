"""`attractor serve`, with the real `openai` client, on loopback."""

import json
import os
import signal
import socket
import time
import tomllib
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial

import openai
import pytest
import torch
from lm_eval.api.instance import Instance
from lm_eval.models.huggingface import HFLM
from lm_eval.models.openai_completions import LocalCompletionsAPI

from attractor_cli.serve_command import TESTED_TRANSFORMERS
from attractor_serving.app import warn_if_open
from backbones import tiny_backbone, working_graft
from conversations import turns
from forks import Forked, free_port
from helpers import ROOT, stories

pytestmark = pytest.mark.filterwarnings("ignore:deprecated:DeprecationWarning")  # the client's word on completions

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
KEY, PROMPT = "sesame", "The for statement"
CHAT = turns("A class")


def post(url, body=None, key=KEY):
    """The status and the text."""
    content = body if isinstance(body, bytes | None) else json.dumps(body).encode()
    headers = {"Content-Type": "application/json", "Authorization": f"Bearer {key}"}
    try:
        reply = _DIRECT.open(urllib.request.Request(url, content, headers))
    except urllib.error.HTTPError as error:
        reply = error
    return reply.status, reply.read().decode()


class Server:
    def __init__(self, address, name):
        self.url, self.name, direct = f"{address}/v1", str(name), openai.DefaultHttpxClient(trust_env=False)
        self.client = openai.OpenAI(base_url=self.url, api_key=KEY, timeout=120, max_retries=0, http_client=direct)
        usual = {"model": self.name, "max_tokens": 12, "temperature": 0}
        self.complete = partial(self.client.completions.create, **usual, prompt=PROMPT)
        self.chat = partial(self.client.chat.completions.create, **usual, messages=CHAT)

    def text(self, **options):
        """Which must be the same streamed or not."""
        whole = self.complete(**options).choices[0]
        chunks = [chunk.choices[0] for chunk in self.complete(stream=True, **options)]
        assert ("".join(each.text for each in chunks), chunks[-1].finish_reason) == (whole.text, whole.finish_reason)
        return whole.text


@contextmanager
def serving(folder, *options, environment=None):
    address = f"http://127.0.0.1:{(port := free_port())}"
    process = Forked(
        ["-m", "attractor_cli", "serve", folder, "--port", port, *options], os.environ | (environment or {})
    )
    try:
        deadline = time.monotonic() + 200
        while True:
            assert time.monotonic() < deadline and process.returncode is None, process.communicate(1)
            with suppress(OSError):
                post(f"{address}/health")
                break
            time.sleep(0.1)
        yield (server := Server(address, folder))
    finally:
        if process.returncode is None:
            process.send_signal(signal.SIGINT)
        said = process.communicate(60)[1]
    server.said = said
    assert "Traceback" not in said, said


@pytest.fixture(scope="module")
def server(trained_folder):
    with serving(trained_folder, "--solver_tol", 1e-5, environment={"ATTRACTOR_API_KEY": KEY}) as running:
        yield running
    assert "one request after another" not in running.said


@pytest.fixture
def generated(model, tokenizer):
    def new_tokens(prompt=PROMPT, count=12, **options):
        chat = partial(tokenizer.apply_chat_template, add_generation_prompt=True)
        inputs = (tokenizer if isinstance(prompt, str) else chat)(prompt, return_tensors="pt")
        output = model.generate(**inputs, max_new_tokens=count, **{"solver_tol": 1e-5} | options)
        return output[0, inputs.input_ids.shape[1] :].tolist()

    return new_tokens


@pytest.fixture
def expected(generated, tokenizer):
    return lambda *args, **options: tokenizer.decode(generated(*args, **options), skip_special_tokens=True)


def test_sixteen_clients_each_get_what_generate_gives_alone(server, expected):
    prompts = [text[: 3 + 5 * number] for number, text in enumerate(stories(16))]
    with ThreadPoolExecutor(16) as clients:
        texts = list(clients.map(lambda prompt: server.text(prompt=prompt), prompts))
    assert texts == list(map(expected, prompts)) and len(set(texts)) > 4


def test_each_gets_its_own_solver_in_the_batch_or_beside_it(server, expected):
    solvers = [{"solver_max_iter": cap} for cap in (0, 1, 64, 100)] + [{"solver_max_iter": 1, "solver_block_size": 2}]
    with ThreadPoolExecutor(5) as clients:
        replies = list(clients.map(lambda solver: server.complete(extra_body=solver), solvers))
    assert [reply.choices[0].text for reply in replies] == [expected(**solver) for solver in solvers]
    passes = [reply.usage.solver_passes for reply in replies]
    assert passes[:2] == [0, 12] and min(passes[2:4]) > 24 and replies[0].choices[0].text != replies[2].choices[0].text


def test_a_seed_gives_generates_sample_with_no_top_k_whatever_else_runs(server, expected):
    drawn = [torch.manual_seed(seed) and expected(CHAT, do_sample=True, temperature=2.0, top_k=0) for seed in range(8)]
    with ThreadPoolExecutor(8) as clients:
        replies = clients.map(lambda seed: server.chat(temperature=2, seed=seed, user="me"), range(8))
        texts = [reply.choices[0].message.content for reply in replies]
    assert texts == [each.rstrip("\ufffd") for each in drawn] and len(set(drawn)) == 8
    three = server.chat(temperature=2, seed=0, n=3)
    assert [(each.index, each.message.content) for each in three.choices] == list(enumerate(texts[:3]))
    assert server.text(temperature=1e-45) == server.text(temperature=1, top_p=0) == expected()


def test_a_stop_string_ends_the_text_and_is_not_in_it(server, expected):
    whole = expected()
    stop = whole[len(whole) // 2 :][:5]
    assert server.text(stop=stop) == server.text(stop=["never", stop]) == whole.partition(stop)[0]
    assert server.text(stop=[]) == server.text(stop=[whole[-2:] + "never"]) == whole
    reply = server.complete(stop=stop)
    assert reply.choices[0].finish_reason == "stop" and reply.usage.completion_tokens < 12


def test_lists_of_prompts_token_ids_and_n(server, expected, tokenizer):
    prompts = [PROMPT, "A class", "When"] * 2
    for given in (prompts, tokenizer(prompts).input_ids):
        reply = server.complete(prompt=given, n=2)
        assert [each.text for each in reply.choices] == [expected(each) for each in prompts for _ in range(2)]
        assert reply.usage.prompt_tokens == sum(map(len, tokenizer(prompts).input_ids))
    assert server.text(prompt=tokenizer(PROMPT).input_ids) == expected()


@pytest.mark.parametrize("solver", [{}, {"solver_max_iter": 100}])
def test_echo_and_logprobs(server, generated, model, tokenizer, solver):
    ids = tokenizer(PROMPT).input_ids + generated(count=3)
    logprobs = model(torch.tensor([ids]), solver_tol=1e-5).logits[0, :-1].log_softmax(-1)
    (choice,) = server.complete(echo=True, logprobs=2, max_tokens=3, extra_body=solver).choices
    found = choice.logprobs
    assert choice.text == tokenizer.decode(ids, skip_special_tokens=True) == "".join(found.tokens[1:])
    assert found.token_logprobs == pytest.approx([None, *logprobs[range(len(logprobs)), ids[1:]].tolist()], abs=1e-3)
    best = [list(each.values())[:2] for each in found.top_logprobs[1:]]
    torch.testing.assert_close(torch.tensor(best), logprobs.topk(2).values, rtol=0, atol=1e-3)
    assert all(choice.text.startswith(*each) for each in zip(found.tokens[1:], found.text_offset[1:], strict=True))
    scored = server.complete(echo=True, logprobs=0, max_tokens=0, extra_body=solver).choices[0]
    assert (scored.text, scored.logprobs.tokens) == (PROMPT, found.tokens[:-3])
    assert server.text(echo=True, max_tokens=3) == choice.text


def test_a_chats_logprobs_streamed_or_not(server, expected):
    (choice,) = server.chat(logprobs=True, top_logprobs=3).choices
    entries = choice.logprobs.content
    assert choice.message.content == expected(CHAT) == b"".join(bytes(each.bytes) for each in entries).decode()
    assert all(len(each.top_logprobs) == 3 and each.logprob == each.top_logprobs[0].logprob for each in entries)
    *chunks, last = server.chat(logprobs=True, stream=True, stream_options={"include_usage": True})
    assert [each.token for chunk in chunks for each in chunk.choices[0].logprobs.content] == [
        each.token for each in entries
    ]
    assert chunks[0].choices[0].delta.role == "assistant" and last.usage.completion_tokens == 12


@pytest.mark.parametrize(("frequency", "presence"), [(2, 0), (0, 2), (1.5, -0.5)])
def test_the_penalties_are_the_protocols(server, model, tokenizer, expected, frequency, presence):
    ids, counts = tokenizer(PROMPT).input_ids, torch.zeros(model.config.vocab_size)
    for _ in range(24):
        logits = model(torch.tensor([ids]), solver_tol=1e-5).logits[0, -1]
        ids.append(int((logits - frequency * counts - presence * (counts > 0)).argmax()))
        counts[ids[-1]] += 1
    text = server.text(max_tokens=24, frequency_penalty=frequency, presence_penalty=presence)
    assert text == tokenizer.decode(ids[-24:]) != expected(count=24)


def test_a_character_that_is_cut_is_left_out_streamed_or_not(server, tokenizer):
    first_byte = tokenizer("é", add_special_tokens=False).input_ids[0]
    forced = {"logit_bias": {str(first_byte): 100}, "max_tokens": 1}
    assert server.text(**forced) == server.chat(**forced).choices[0].message.content == ""
    assert server.chat(**forced, logprobs=True).choices[0].logprobs.content[0].bytes == [0xC3]
    assert server.complete(logit_bias={str(tokenizer.eos_token_id): 100}).choices[0].finish_reason == "stop"


def test_a_stream_ends_with_done_and_the_context_ends_an_answer(server):
    assert post(f"{server.url}/completions", {"prompt": "a", "stream": True, "max_tokens": 2})[1].endswith(
        "data: [DONE]\n\n"
    )
    cut = server.complete(prompt="The " * 40, max_tokens=500)
    assert (cut.usage.total_tokens, cut.choices[0].finish_reason) == (96, "length")


def test_responses(server, expected):
    ask = partial(server.client.responses.create, model=server.name, input="A class", max_output_tokens=12)
    streamed = "".join(event.delta for event in ask(stream=True) if event.type == "response.output_text.delta")
    assert ask().output_text == streamed == expected(CHAT)
    assert (ask().status, list(ask(stream=True))[-1].type) == ("incomplete", "response.incomplete")
    with pytest.raises(openai.BadRequestError, match="previous_response_id"):
        ask(previous_response_id="a")


TEXT_FAULTS = [{"suffix": "a"}, {"best_of": 3}, {"stop": [1]}, {"n": 0}, {"logprobs": 99}, {"max_tokens": 0}]
TEXT_FAULTS += [{"prompt": each} for each in ([], "", [10**6], [[1], 2], {"a": 1}, ["a"] * 999)]
TEXT_FAULTS += [{"temperature": "hot"}, {"temperature": -1}, {"top_k": 5}, {"logit_bias": {"99999": 1}}]
TEXT_FAULTS += [{"solver_tol": -1}, {"solver_max_iter": 10**9}, {"solver_tolerance": 1}, {"generation_config": "{}"}]
CHAT_FAULTS = [{"response_format": {"type": "json_object"}}, {"tool_choice": "required"}, {"top_logprobs": 2}]
CHAT_FAULTS += [{"tools": [{"type": "function", "function": {"name": "a"}}]}, {"reasoning_effort": "low"}]
CHAT_FAULTS += [{"messages": each} for each in ("a", [], [{"content": "a"}], turns(5), turns([{"type": "image_url"}]))]
CHAT_FAULTS += [{"messages": [each]} for each in ({"role": "user", "contents": "a"}, {"role": "usr", "content": "a"})]
CHAT_FAULTS += [{"max_completion_tokens": 3}, {"chat_template_kwargs": {"chat_template": "a"}}]


def test_what_is_wrong_or_not_implemented_is_refused_by_name_and_a_default_is_not(server):
    for ask, faults in ((server.complete, TEXT_FAULTS), (server.chat, CHAT_FAULTS)):
        for fault in faults:
            with pytest.raises(openai.BadRequestError) as refusal:
                ask(extra_body=fault, stream=True)
            assert min(fault) in f"{refusal.value.param} {refusal.value.body['message']}", fault
    for body in (b"{", b"[]", {}, b'{"prompt": "\\ud800"}', b'{"prompt": "a", "temperature": NaN}'):
        status, text = post(f"{server.url}/completions", body)
        assert status == 400 and json.loads(text)["error"]["message"]
    with pytest.raises(openai.NotFoundError, match="only the model"):
        server.complete(model="other")
    assert server.text(suffix=None, best_of=1, n=1, echo=False, logit_bias={}, presence_penalty=0) == server.text()
    assert server.chat(response_format={"type": "text"}, tool_choice="none", store=False).choices


def test_a_key_is_needed_and_an_open_server_warns(server, caplog):
    assert (
        [each.id for each in server.client.models.list()]
        == [server.client.models.retrieve(server.name).id]
        == [server.name]
    )
    with pytest.raises(openai.AuthenticationError, match="API key"):
        server.client.with_options(api_key="other").models.list()
    for address, key in (("127.0.0.1", None), ("::1", None), ("0.0.0.0", KEY)):
        warn_if_open(address, key)
    assert not caplog.text
    warn_if_open("0.0.0.0", None)
    assert "--api_key" in caplog.text


def test_too_much_text_is_refused_by_its_length(server):
    for ask, name in ((server.complete, "prompt"), (server.chat, "messages")):
        for text, message in (("a b " * 10**6, "characters"), ("a b " * 99, "tokens"), ("a" * 2**22, "bytes")):
            with pytest.raises(openai.APIStatusError, match=f"[0-9] {message}") as refusal:
                ask(**{name: text if name == "prompt" else turns(text)})
            assert refusal.value.status_code == (413 if message == "bytes" else 400)


def test_too_many_passes_in_all_blocks_are_refused(server):
    hostile = {"solver_tol": 0, "solver_max_iter": 1024, "solver_block_size": 1}
    with pytest.raises(openai.BadRequestError, match="solver iterations for a request"):
        server.complete(prompt="a b " * 20, max_tokens=1, extra_body=hostile)


@pytest.mark.parametrize("family", ["qwen3", "lfm2"])
def test_a_graft_is_served_in_a_batch_if_its_cache_allows_and_a_full_queue_gets_429(tokenizer, tmp_path, family):
    model = working_graft(tiny_backbone(family, vocab_size=len(tokenizer), eos_token_id=None), 0.3)
    model.save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    prompt, texts = tokenizer(PROMPT, return_tensors="pt"), set()
    with serving(tmp_path, "--max_queue", 2, "--api_key", KEY, "--max_model_len", 60) as server:
        with pytest.raises(openai.BadRequestError, match="context is 60 tokens"):
            server.complete(prompt=[3] * 60)
        for solver in ({"solver_max_iter": 0}, {"solver_max_iter": 4}):
            new = model.generate(**prompt, max_new_tokens=6, **solver)[0, prompt.input_ids.shape[1] :]
            texts.add(text := server.complete(max_tokens=6, extra_body=solver).choices[0].text)
            assert text == tokenizer.decode(new, skip_special_tokens=True).rstrip("\ufffd")
        slow = {"stream": True, "max_tokens": 50, "extra_body": {"solver_tol": 0, "solver_max_iter": 1024}}
        with server.complete(**slow), server.complete(**slow), pytest.raises(openai.RateLimitError, match="limit"):
            server.complete()
        open_stream = server.client.with_options(max_retries=5).completions.create(
            model=server.name, prompt="a", **slow
        )
    with pytest.raises(openai.APIError, match="shutting down"):
        list(open_stream)
    assert len(texts) == 2 and ("one request after another" in server.said) == (family == "lfm2")


def test_lm_eval_scores_through_it_as_it_does_directly(server, model, tokenizer, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    pairs = [(text[:cut], text[cut : cut + 20]) for cut, text in enumerate(stories(5), 8)]
    requests = [Instance("loglikelihood", {}, pair, number) for number, pair in enumerate(pairs)]
    model.config.solver_tol, options = 1e-5, {"batch_size": 3, "add_bos_token": True}
    served = LocalCompletionsAPI(f"{server.url}/completions", "huggingface", model=server.name, **options)
    found, direct = (each.loglikelihood(requests) for each in (served, HFLM(model, tokenizer=tokenizer, **options)))
    assert found == [(pytest.approx(score, abs=1e-3), is_greedy) for score, is_greedy in direct]


def test_a_port_in_use_a_missing_model_and_an_empty_key_get_one_line(attractor, trained_folder, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = attractor("serve", trained_folder, "--port", taken.getsockname()[1])
    assert done.status == 1 and "Choose another --host or --port" in done.err
    assert "has no config.json" in attractor("serve", tmp_path).err
    assert "key is empty" in attractor("serve", trained_folder, "--api_key", "").err


@pytest.mark.parametrize("version", ["5.17.0", "5.28.0.dev0", "5.28.0"])
def test_an_untested_transformers_gets_the_line_that_installs_a_tested_one(attractor, monkeypatch, tmp_path, version):
    monkeypatch.setattr("transformers.__version__", version)
    done = attractor("serve", tmp_path)
    assert done.status == 1 and f'pip install "transformers{TESTED_TRANSFORMERS}"' in done.err
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert f"transformers{TESTED_TRANSFORMERS}" in extras["serve"]
