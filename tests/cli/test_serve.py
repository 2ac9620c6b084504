"""`attractor serve`, with the real `openai` client, on loopback."""

import json
import os
import signal
import socket
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import openai
import pytest
import torch

from backbones import tiny_backbone, working_graft
from forks import Forked, free_port
from helpers import stories

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def status_of(url, body=None):
    content = body if isinstance(body, bytes | None) else json.dumps(body).encode()
    try:
        return _DIRECT.open(urllib.request.Request(url, content, {"Content-Type": "application/json"})).status
    except urllib.error.HTTPError as error:
        return error.code


@contextmanager
def serving(trained_folder):
    port = free_port()
    process = Forked(
        ["-m", "attractor_cli", "serve", trained_folder, "--port", port, "--solver_max_iter", 0], dict(os.environ)
    )
    try:
        deadline = time.monotonic() + 200
        while True:
            assert time.monotonic() < deadline and process.returncode is None, process.communicate(1)
            with suppress(OSError):
                status_of(f"http://127.0.0.1:{port}/health")
                break
            time.sleep(0.1)
        yield f"http://127.0.0.1:{port}"
    finally:
        if process.returncode is None:
            process.send_signal(signal.SIGINT)
        process.communicate(60)


@pytest.fixture
def server(trained_folder):
    with serving(trained_folder) as address:
        yield address


def test_it_serves_an_attractor_on_a_pretrained_model(tokenizer, tmp_path):
    model = working_graft(tiny_backbone("qwen3", vocab_size=len(tokenizer)), 0.3)
    model.save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    prompt, texts = tokenizer("The for", return_tensors="pt"), set()
    with serving(tmp_path) as address:
        direct = openai.DefaultHttpxClient(trust_env=False)
        client = openai.OpenAI(base_url=f"{address}/v1", api_key="none", http_client=direct)
        for solver in ({"solver_max_iter": 0}, {"solver_max_iter": 4}):
            asked = {"prompt": "The for", "max_tokens": 6, "temperature": 0, "extra_body": solver}
            texts.add(text := client.completions.create(model=str(tmp_path), **asked).choices[0].text)
            new = model.generate(**prompt, max_new_tokens=6, **solver)[0, prompt.input_ids.shape[1] :]
            assert text == tokenizer.decode(new, skip_special_tokens=True)
    assert len(texts) == 2


def test_it_answers_as_generate_does_and_outlives_bad_requests(server, model, tokenizer):
    client = openai.OpenAI(
        base_url=f"{server}/v1",
        api_key="none",
        timeout=60,
        max_retries=0,
        http_client=openai.DefaultHttpxClient(trust_env=False),
    )
    (name,) = (each.id for each in client.models.list())
    chats = [[{"role": "user", "content": text[6:30]}] for text in stories(8)]

    def expected(chat, solver_max_iter, **sampling):
        inputs = tokenizer.apply_chat_template(chat, add_generation_prompt=True, return_tensors="pt")
        tokens = model.generate(**inputs, max_new_tokens=12, solver_max_iter=solver_max_iter, **sampling)
        return tokenizer.decode(tokens[0, inputs["input_ids"].shape[1] :], skip_special_tokens=True)

    def ask(chat, **options):
        return client.chat.completions.create(
            model=name, messages=chat, **{"max_tokens": 12, "temperature": 0} | options
        )

    def streamed(chat, **options):
        chunks = ask(chat, stream=True, extra_body={"solver_max_iter": 64}, **options)
        return "".join(chunk.choices[0].delta.content or "" for chunk in chunks)

    good = {"messages": chats[0], "stream": True}
    faults = [{"messages": "hello"}, {"messages": [{"role": "user"} | {"content": 5}]}, {"max_tokens": 0}]
    faults += [{"temperature": "hot"}, {"temperature": -1}, {"solver_tol": -1}, {"solver_max_iter": 10**9}]
    faults += [{"solver_tolerance": 1}, {"model": "other"}, {"generation_config": "{}"}]
    faults += [{"messages": [{"role": "user", "content": "word " * 500}]}]
    for body in [b"{", b"[]", {}, *(good | fault for fault in faults)]:
        assert 400 <= status_of(f"{server}/v1/chat/completions", body) < 500, body
    with pytest.raises(openai.APIStatusError) as refusal:
        ask([{"role": "user", "content": "a" * 2**22}])
    assert refusal.value.status_code == 413

    assert ask(chats[0]).choices[0].message.content == expected(chats[0], 0) != expected(chats[0], 64)
    assert streamed(chats[0]) == expected(chats[0], 64)
    drawn = [torch.manual_seed(seed) and expected(chat, 64, do_sample=True) for seed, chat in enumerate(chats)]
    with ThreadPoolExecutor(8) as clients:
        answers = clients.map(lambda seed: streamed(chats[seed], temperature=1, seed=seed), range(8))
        assert list(answers) == drawn and len(set(drawn)) == 8
    cut = client.completions.create(model=name, prompt="The " * 40, max_tokens=500, temperature=0)
    assert (cut.usage.total_tokens, cut.choices[0].finish_reason) == (96, "length")


def test_a_port_in_use_and_a_missing_model_get_one_line(attractor, trained_folder, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = attractor("serve", trained_folder, "--port", taken.getsockname()[1])
    assert done.status == 1 and "Choose another --host or --port" in done.err
    assert "has no config.json" in attractor("serve", tmp_path).err
