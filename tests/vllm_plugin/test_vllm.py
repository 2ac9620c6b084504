"""Models in vLLM against `generate`. `make test-vllm` runs these tests, and `make test` does not."""

import gc
import json
import os
from contextlib import contextmanager

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import AutoModelForCausalLM, Gemma3Config, Gemma3ForConditionalGeneration

from attractor_hub.exporting.stock_models import stock_model
from attractor_training import load_recipe
from attractor_training.train import train
from backbones import perturbed, tiny_backbone, working_graft
from helpers import random_model
from tiny_architectures import tiny_config

os.environ |= {"VLLM_ENABLE_V1_MULTIPROCESSING": "0", "VLLM_NO_USAGE_STATS": "1", "VLLM_HOST_IP": "127.0.0.1"}
vllm = pytest.importorskip("vllm")

CONVERGED = {"solver_tol": 1e-5, "solver_max_iter": 60}
# vLLM's CPU kernels take no head of fewer than 32 channels, and its tables of positions no context below 128.
WIDE = {"hidden_size": 64, "num_attention_heads": 2, "num_key_value_heads": 2, "max_position_embeddings": 128}
SHORT = {"max_steps": 30, "batch_tokens": 256, "sequence_length": 64, "eval_documents": 1, "mixed_precision": "no"}
# The last two share their first 40 tokens, for the prefix cache. A step takes 32 tokens, so prompts are cut.
PROMPTS = [[5], list(range(9, 26)), [*range(3, 43), 7, 8, 9], [*range(3, 43), *range(20, 40)]]
NEW_TOKENS = 8


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    train(load_recipe("demo", **SHORT), folder)
    return folder


@pytest.fixture(scope="module")
def graft(tmp_path_factory, paper):
    folder = tmp_path_factory.mktemp("graft")
    tiny_backbone("llama", vocab_size=1024, **WIDE).save_pretrained(folder / "backbone")
    fields = {
        "backbone": folder / "backbone",
        "tokenizer": paper,
        "data": "python-reference",
    }
    fields |= {"muon_learning_rate": 0.03, "load_best_model_at_end": False}
    train(load_recipe("pretrained", **fields | SHORT), folder / "run")
    return folder / "run"


@contextmanager
def engine(folder, overrides=CONVERGED, **options):
    defaults = {"dtype": "float32", "enforce_eager": True, "skip_tokenizer_init": True, "max_model_len": 128}
    defaults |= {"max_num_batched_tokens": 32, "max_num_seqs": 4, "block_size": 32, "enable_prefix_caching": True}
    llm = vllm.LLM(str(folder), hf_overrides=dict(overrides), **defaults | options)
    try:
        yield llm
    finally:
        llm.llm_engine.engine_core.shutdown()
        del llm
        gc.collect()
        vllm.distributed.cleanup_dist_env_and_memory()


def served(llm, prompts=PROMPTS, new_tokens=NEW_TOKENS):
    """The greedy tokens of each prompt, and their log-probabilities."""
    settings = vllm.SamplingParams(temperature=0, max_tokens=new_tokens, logprobs=0, ignore_eos=True)
    results = llm.generate([{"prompt_token_ids": prompt} for prompt in prompts], settings, use_tqdm=False)
    answers = [result.outputs[0] for result in results]
    return [
        (
            list(answer.token_ids),
            [each[token].logprob for each, token in zip(answer.logprobs, answer.token_ids, strict=True)],
        )
        for answer in answers
    ]


def generated(folder, prompts=PROMPTS, new_tokens=NEW_TOKENS, overrides=CONVERGED):
    model = AutoModelForCausalLM.from_pretrained(folder, dtype="float32", **overrides)
    options = {"do_sample": False, "eos_token_id": None, "return_dict_in_generate": True, "output_logits": True}
    answers = []
    for prompt in prompts:
        ids = torch.tensor([prompt])
        output = model.generate(ids, attention_mask=torch.ones_like(ids), max_new_tokens=new_tokens, **options)
        logprobs, tokens = torch.cat(output.logits).log_softmax(-1).max(-1)
        answers.append((tokens.tolist(), logprobs.tolist()))
    return answers


def assert_same(found, expected):
    for (tokens, logprobs), (expected_tokens, expected_logprobs) in zip(found, expected, strict=True):
        assert tokens == expected_tokens and logprobs == pytest.approx(expected_logprobs, abs=1e-3)


def assert_solver_matters(folder):
    """Otherwise a model that skipped its attractor would pass."""
    with pytest.raises(AssertionError):
        assert_same(generated(folder, overrides={"solver_max_iter": 1}), generated(folder))


@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.parametrize("kind", ["paper", "graft"])
def test_a_trained_model_gives_the_tokens_of_generate(request, kind, processes):
    folder = request.getfixturevalue(kind)
    assert_solver_matters(folder)
    with engine(folder, tensor_parallel_size=processes) as llm:
        assert_same(served(llm), generated(folder))
        (again,) = llm.generate([{"prompt_token_ids": PROMPTS[-1]}], vllm.SamplingParams(max_tokens=1), use_tqdm=False)
        assert again.num_cached_tokens == 32
        assert_same(served(llm, PROMPTS[::-1]), generated(folder, PROMPTS[::-1]))


@pytest.mark.parametrize("kind", ["paper", "graft"])
def test_compiled(request, kind):
    folder = request.getfixturevalue(kind)
    with engine(folder, enforce_eager=False) as llm:
        assert_same(served(llm), generated(folder))


@pytest.mark.parametrize("kind", ["paper", "graft"])
def test_without_iterations(request, kind):
    folder = request.getfixturevalue(kind)
    with engine(folder, {"solver_max_iter": 0}) as llm:
        assert_same(served(llm), generated(folder, overrides={"solver_max_iter": 0}))


def test_a_request_that_is_preempted_goes_on_as_it_would_have(paper):
    prompts = [list(range(start, start + 30)) for start in (3, 4, 5, 6)]
    with engine(paper, num_gpu_blocks_override=6, max_model_len=96, disable_log_stats=False) as llm:
        assert_same(served(llm, prompts, 40), generated(paper, prompts, 40))
        (preemptions,) = [metric for metric in llm.get_metrics() if metric.name == "vllm:num_preemptions"]
        assert preemptions.value > 0


@pytest.mark.parametrize("kind", ["paper", "graft"])
def test_bfloat16_stays_near_float32(request, kind):
    folder = request.getfixturevalue(kind)
    with engine(folder, dtype="bfloat16") as llm:
        found = served(llm, new_tokens=1)
    for (_, logprobs), (_, expected) in zip(found, generated(folder, new_tokens=1), strict=True):
        assert logprobs == pytest.approx(expected, abs=0.1)


class HostReads(TorchDispatchMode):
    """Notes the operators that make the host wait for a device."""

    found = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(operator.tags):
            is_integer_indexing = operator is torch.ops.aten.index.Tensor and args[1][0].dtype != torch.bool
            if not is_integer_indexing:
                self.found.append(str(operator))
        return operator(*args, **(kwargs or {}))


def test_without_a_tolerance_the_host_reads_nothing_and_neighbours_change_nothing(paper, monkeypatch):
    from modeling_attractor import solver
    from modeling_attractor.runtime.vllm_plugin.solve import PagedAttractor

    fixed = {"solver_tol": 0, "solver_max_iter": 3}
    expected = generated(paper, overrides=fixed)
    solve = PagedAttractor.solve

    def watched(*arguments):
        with HostReads():
            return solve(*arguments)

    monkeypatch.setattr(PagedAttractor, "solve", watched)
    monkeypatch.setattr(solver, "_on_host", None)
    # An unconverged prompt depends on where it is cut, so each is solved whole, as `generate` solves it.
    with engine(paper, fixed, max_num_batched_tokens=128, enable_prefix_caching=False) as llm:
        assert_same(served(llm), expected)
    assert not HostReads.found


def windowed_paper_model():
    layers = {"num_backbone_layers": 2, "num_attractor_layers": 2, "sliding_window": 5, "no_rope_layers": [1, 0, 1, 0]}
    layers["layer_types"] = ["sliding_attention", "full_attention"] * 2
    return random_model(vocab_size=64, max_position_embeddings=128, q_norm_weight=True, injection="concat", **layers)


def narrow_graft():
    settings = {"hidden_size": 16, "num_prelude_layers": 1, "output_gate": True, "standardize_reads": True}
    return working_graft(tiny_backbone("mistral", **WIDE), 0.1, **settings)


def multimodal_graft():
    fields = tiny_config(Gemma3Config)
    fields["text_config"] = fields["text_config"] | WIDE | {"head_dim": 32}
    return working_graft(perturbed(Gemma3ForConditionalGeneration(Gemma3Config(**fields))))


MODELS = {
    "windows": windowed_paper_model,
    "narrow attractor on a windowed backbone": narrow_graft,
    "multimodal": multimodal_graft,
    "gpt2": lambda: working_graft(
        tiny_backbone("gpt2", hidden_size=64, num_attention_heads=2, max_position_embeddings=128)
    ),
    "scaled logits": lambda: working_graft(tiny_backbone("granite", **WIDE)),
}


@pytest.mark.parametrize("name", MODELS)
def test_other_shapes(name, tmp_path):
    torch.manual_seed(0)
    MODELS[name]().save_pretrained(tmp_path)
    with engine(tmp_path) as llm:
        assert_same(served(llm), generated(tmp_path))


def test_an_exported_model_needs_no_plugin(paper, tmp_path):
    stock_model(AutoModelForCausalLM.from_pretrained(paper)).save_pretrained(tmp_path)
    with engine(tmp_path, {}) as llm:
        assert_same(served(llm), generated(paper, overrides={"solver_max_iter": 0}))


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: random_model(distance_biases=4), "it has distance_biases"),
        (lambda: random_model(solver_block_size=4), "solves a prompt in blocks.*hf-overrides"),
        (lambda: working_graft(tiny_backbone("llama"), attractor_reads=[0]), "inner states"),
        (lambda: working_graft(tiny_backbone("lfm2")), "recurrent state"),
    ],
)
def test_what_vllm_would_compute_wrongly_is_refused(make, reason, tmp_path):
    make().save_pretrained(tmp_path)
    with pytest.raises(ValueError, match=reason), engine(tmp_path, max_model_len=32):
        pass


def test_a_misspelt_setting_is_refused(tmp_path):
    random_model().save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="Did you mean 'solver_max_iter'"), engine(tmp_path, {"solver_max_iters": 0}):
        pass


def test_a_folder_of_trained_weights_is_told_to_convert(graft):
    (checkpoint, *_) = graft.glob("checkpoints/step-*")
    fields = json.loads((checkpoint / "config.json").read_text())
    del fields["architectures"]  # as earlier releases saved it
    (checkpoint / "config.json").write_text(json.dumps(fields))
    with pytest.raises(ValueError, match="Run `attractor convert .* DIR`"), engine(checkpoint):
        pass
