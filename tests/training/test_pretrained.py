"""`attractor train pretrained`, on a tiny random backbone, and the commands that take its result."""

import json
import re

import pytest
import torch
from huggingface_hub.errors import GatedRepoError
from huggingface_hub.utils import httpx
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM

from attractor_data.text.corpus import open_corpus
from attractor_data.text.split import Split
from attractor_eval.perplexity import perplexity
from attractor_hub import load_language_model
from attractor_hub.push import files_to_publish
from attractor_training.loop.counters import counted_flops
from attractor_training.recipes.loading import load_recipe
from attractor_training.tasks import grafts
from attractor_training.tasks.language_kinds import kind_of
from attractor_training.train import train
from backbones import perturbed, tiny_backbone
from forks import finish, start_processes
from helpers import as_if_killed, flags, stories, wait_for_step
from modeling_attractor import AttractorForCausalLM

SHORT = {"max_steps": 6, "save_steps": 2, "batch_tokens": 64, "sequence_length": 16, "eval_documents": 2}
SHORT |= {"shuffle_tokens": 0, "mixed_precision": "no", "warmup_steps": 0}
MODES = ["lora", "frozen", "full"]
IDS = torch.arange(3, 13)[None]


def save_backbone(folder, tokenizer, family="llama", dtype=torch.float32):
    tiny_backbone(family, vocab_size=len(tokenizer)).to(dtype).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    (folder / "README.md").write_text("---\nlicense: other\nlicense_name: tiny-terms\n---\nA backbone.")
    return folder


@pytest.fixture
def backbone(tmp_path, tokenizer):
    return save_backbone(tmp_path / "backbone", tokenizer)


@pytest.fixture
def recipe(backbone, corpus_file):
    return lambda **fields: load_recipe("pretrained", **{"backbone": backbone, "data": corpus_file} | SHORT | fields)


def logits(folder, **solver):
    return load_language_model(str(folder))[0](IDS, **solver).logits.detach()


@pytest.mark.parametrize("mode", MODES)
def test_it_learns_and_resumes_bit_for_bit_and_only_frozen_leaves_the_backbone(recipe, backbone, mode, tmp_path):
    run = tmp_path / "run"
    train(recipe(backbone_training=mode), run)
    after, before = (perplexity(*load_language_model(str(each)), stories(9, seed=1)) for each in (run, backbone))
    assert after["loss"] < before["loss"] and after["solver_distance"] > 0
    model = AutoModelForCausalLM.from_pretrained(run)
    assert isinstance(model, AttractorForCausalLM) and not any("lora" in name for name in model.state_dict())
    assert torch.allclose(logits(run, solver_max_iter=0), logits(backbone), rtol=0, atol=1e-6) == (mode == "frozen")
    kept = [name for file in run.glob("checkpoints/step-000004/*.safetensors") for name in load_file(file)]
    assert any("embed_tokens" in name for name in kept) == (mode == "full")
    weights = as_if_killed(run)
    train(recipe(backbone_training=mode), run)
    assert (run / "model.safetensors").read_bytes() == weights


@pytest.mark.parametrize("family", ["gpt2", "mixtral"])
def test_the_small_folder_is_the_merged_model(recipe, tokenizer, tmp_path, family):
    backbone = save_backbone(tmp_path / family, tokenizer, family)
    for name in ("merged", "small"):
        train(recipe(backbone=backbone, save_only_trained=name == "small"), tmp_path / name)
    torch.testing.assert_close(logits(tmp_path / "small"), logits(tmp_path / "merged"), rtol=0, atol=1e-5)
    assert not torch.allclose(logits(tmp_path / "small", solver_max_iter=0), logits(backbone), atol=1e-3)
    assert all("lora_" in name or "attractor" in name for name in load_file(tmp_path / "small/trained.safetensors"))
    assert "load_language_model" in (tmp_path / "small/README.md").read_text()
    with pytest.raises(OSError, match="load_language_model"):
        AutoModelForCausalLM.from_pretrained(tmp_path / "small", trust_remote_code=family == "gpt2")


@pytest.mark.parametrize("native", [False, True])
def test_a_frozen_backbone_keeps_its_dtype_and_its_bits(recipe, tokenizer, tmp_path, monkeypatch, native):
    monkeypatch.setattr(grafts, "has_fast_bfloat16", lambda _: native)
    backbone = save_backbone(tmp_path / "half", tokenizer, dtype=torch.bfloat16)
    frozen = recipe(backbone=backbone, backbone_training="frozen")
    assert grafts.open_graft(frozen, grafts.planned_config(frozen), None).dtype.itemsize == (2 if native else 4)
    train(frozen, tmp_path / "run")
    ours, theirs = (AutoModelForCausalLM.from_pretrained(each) for each in (tmp_path / "run", backbone))
    assert ours.dtype == torch.bfloat16 and torch.equal(ours(IDS, solver_max_iter=0).logits, theirs(IDS).logits)


def test_a_changed_or_lost_backbone_is_one_sentence(recipe, backbone, attractor, tmp_path):
    train(recipe(save_only_trained=True, max_steps=1), tmp_path / "run")
    perturbed(AutoModelForCausalLM.from_pretrained(backbone), "norm", 1e-3).save_pretrained(backbone)
    assert re.fullmatch(
        "error: The backbone at .* has changed since.*\n", attractor("generate", tmp_path / "run", "A").err
    )
    backbone.rename(tmp_path / "elsewhere")
    assert re.fullmatch("error: .* needs its backbone.*\n", attractor("generate", tmp_path / "run", "A").err)


@pytest.mark.slow
def test_two_processes_sharded_or_not_agree_with_one_and_resume_after_a_kill(recipe, backbone, corpus_file, tmp_path):
    fields = {"attractor_optimizer": "adamw", "adam_epsilon": 1e-4, "max_steps": 12}
    train(recipe(**fields), tmp_path / "one")
    for fsdp in (False, True):
        run = tmp_path / f"fsdp-{fsdp}"
        given = flags(SHORT | fields | {"backbone": backbone, "data": corpus_file, "fsdp": fsdp, "output_dir": run})
        processes = start_processes(2, "-m", "attractor_training", "pretrained", *given)
        wait_for_step(run, 3, processes)
        for process in processes:
            process.kill()
            process.communicate()
        finish(start_processes(2, "-m", "attractor_training", "pretrained", *given))
        torch.testing.assert_close(logits(run), logits(tmp_path / "one"), rtol=0, atol=1e-3)


AS_ON_A_GPU = """
import sys
from attractor_cli.main import main
from attractor_training.tasks import grafts
grafts.has_fast_bfloat16 = lambda _: True
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize("mode", ["lora", "frozen"])
def test_a_half_precision_backbone_is_sharded_with_what_is_trained(tokenizer, corpus_file, tmp_path, mode):
    backbone, run = save_backbone(tmp_path / "half", tokenizer, dtype=torch.bfloat16), tmp_path / "run"
    fields = {"backbone": backbone, "data": corpus_file, "backbone_training": mode, "mixed_precision": "bf16"}
    given = flags(SHORT | fields | {"fsdp": True, "output_dir": run})
    finish(start_processes(2, "-c", AS_ON_A_GPU, "train", "pretrained", *given))
    assert not torch.equal(logits(run), logits(run, solver_max_iter=0))
    assert torch.equal(logits(run, solver_max_iter=0), logits(backbone)) == (mode == "frozen")


def test_one_of_our_own_transformers_is_a_backbone(small_recipe, recipe, tmp_path):
    train(small_recipe(num_attractor_layers=0, shuffle_tokens=0, max_steps=2), tmp_path / "ours")
    train(recipe(backbone=tmp_path / "ours", backbone_training="frozen"), tmp_path / "run")
    assert torch.equal(logits(tmp_path / "run", solver_max_iter=0), logits(tmp_path / "ours"))


def test_the_commands_and_lm_eval_take_the_result(recipe, attractor, corpus_file, tmp_path):
    from attractor_eval.harness import harness_model

    train(recipe(save_only_trained=True), run := tmp_path / "run")
    assert "solver iterations" in attractor("generate", run, "The", "--max_new_tokens", 3).err
    scored = ("--data", corpus_file, "--limit", 2, "--json")
    assert json.loads(attractor("eval", "perplexity", run, *scored).out)["solver_iterations"] >= 1
    assert 0 < json.loads(attractor("eval", "sweep", run, *scored, "--tolerances", 0.1).out)["spectral_radius"] < 1
    ((found, _),) = harness_model(*load_language_model(str(run)), 1)._loglikelihood_tokens([(None, [3], [4, 5])], True)
    assert found == pytest.approx(logits(run)[0].log_softmax(-1)[[0, 1], [4, 5]].sum().item(), abs=1e-4)


def test_a_run_says_where_it_began_and_its_card_only_what_applied(recipe, backbone, attractor, corpus_file, tmp_path):
    fields = {"backbone": backbone, "data": corpus_file, "backbone_training": "frozen", "output_dir": tmp_path / "run"}
    done = attractor("train", "pretrained", *flags(SHORT | fields))
    held_out = Split.hold_out(open_corpus(str(corpus_file)), 2).validation
    assert f"Before training: loss {perplexity(*load_language_model(str(backbone)), held_out)['loss']:.4g}." in done.err
    card = (tmp_path / "run/README.md").read_text()
    assert "left as it is" in card and "lora_rank" not in card and "train_tokens" not in card
    (tmp_path / "run/config.json").unlink()
    checkpoint = re.search(r"give its checkpoint (.*)\.\n", attractor("generate", tmp_path / "run", "A").err)[1]
    assert attractor("generate", checkpoint, "A", "--max_new_tokens", 1).status == 0


def test_what_is_published_has_the_backbones_licence_and_no_path(recipe, tmp_path):
    train(recipe(max_steps=1), tmp_path / "run")
    files = files_to_publish(tmp_path / "run", "me/model")
    assert b"license: other\nlicense_name: tiny-terms" in files["README.md"] and "modeling_attractor_graft.py" in files
    assert not [name for name in ("README.md", "config.json") if str(tmp_path).encode() in files[name]]
    train(recipe(max_steps=1, save_only_trained=True), tmp_path / "small")
    with pytest.raises(ValueError, match="lacks its backbone"):
        files_to_publish(tmp_path / "small", "me/model")


def test_from_the_hub_and_back_with_its_revision(recipe, backbone, hub, tmp_path):
    from huggingface_hub import create_repo, upload_folder

    create_repo("them/backbone")
    commit = upload_folder(repo_id="them/backbone", folder_path=backbone).oid
    publish = {"push_to_hub": True, "hub_model_id": "me/small", "save_only_trained": True}
    train(recipe(backbone="them/backbone", **publish), tmp_path / "run")
    assert json.loads((tmp_path / "run/config.json").read_text())["backbone_revision"] == commit
    assert "base_model: them/backbone" in (tmp_path / "run/README.md").read_text()
    assert torch.equal(logits("me/small"), logits(tmp_path / "run"))


def test_a_gated_or_missing_backbone_is_one_sentence(attractor, hub, monkeypatch):
    done = attractor("train", "pretrained", "--backbone", "them/absent", "--dry_run")
    assert done.status == 1 and re.fullmatch("error: Found no model at them/absent.*\n", done.err)
    answer = httpx.Response(403, request=httpx.Request("HEAD", "http://127.0.0.1/them/gated"))

    def refuse(*_, **__):
        raise GatedRepoError("Access is restricted.", response=answer)

    monkeypatch.setattr("transformers.utils.hub.hf_hub_download", refuse)
    done = attractor("train", "pretrained", "--backbone", "them/gated", "--dry_run")
    assert done.status == 1 and re.fullmatch("error: them/gated is gated.*\n", done.err)


@pytest.mark.parametrize("mode", MODES)
def test_a_dry_run_counts_what_is_trained_and_the_flops_are_torchs(recipe, backbone, attractor, mode):
    planned = recipe(backbone_training=mode, solver_tol=0, solver_max_iter=3)
    model = grafts.open_graft(planned, grafts.planned_config(planned), None).train()
    trained = model.num_parameters(only_trainable=True)
    shown = attractor(
        "train", "pretrained", "--backbone", backbone, "--backbone_training", mode, *flags(SHORT), "--dry_run"
    )
    assert f"{trained:,} trained and {model.num_parameters() - trained:,} frozen" in shown.out
    counted = counted_flops(lambda: model(IDS, shift_labels=IDS).loss.backward())
    ours = 10 * kind_of(model.config, planned).flops(20, {"solver_iterations": 3}, True)
    assert counted == pytest.approx(ours, rel=0.05)


def test_the_study_has_its_five_rows(attractor, backbone, corpus_file, tmp_path):
    given = flags(SHORT | {"backbone": backbone, "data": corpus_file, "output_dir": tmp_path / "study", "seeds": 1})
    rows = re.findall(r"(?m)^\| ([A-Z].*?) \| 1 \| ([\d.]+)", attractor("study", "pretrained", *given).out)
    assert [label for label, _ in rows] == [
        "The backbone",
        "One plain new layer",
        "Attractor",
        "LoRA",
        "LoRA and attractor",
    ]
    assert all(float(loss) < float(rows[0][1]) for _, loss in rows[1:])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train pretrained --dry_run", "Name the pretrained model with --backbone"),
        ("train pretrained --backbone {0}/absent --dry_run", "Found no model"),
        ("train pretrained --init_from {0} --dry_run", "holds a llama model.*--backbone"),
        ("train pretrained --model {0} --dry_run", "Name the model with --backbone"),
        ("train pretrained --backbone {0} --attractor_reads 0 -1", "join a list with commas"),
        ("train tiny --backbone {0} --dry_run", "Use the recipe pretrained"),
        ("train tiny --init_from {0} --dry_run", "holds a llama model.*--backbone"),
        ("convert {0} {0}/converted", "from_backbone.*--backbone"),
        ("train pretrained --backbone {0} --backbone_training frozen --lora_rank 4", "lora_rank does nothing"),
        (
            "train pretrained --backbone {0} --backbone_training full --save_only_trained",
            "save_only_trained does nothing",
        ),
        (
            "train pretrained --backbone {0} --backbone_training frozen --num_attractor_layers 0 --dry_run",
            "nothing would",
        ),
    ],
)
def test_bad_input_is_one_line(attractor, backbone, arguments, message):
    done = attractor(*arguments.format(backbone).split())
    assert done.status == 1 and re.fullmatch(f"error: .*{message}.*\n", done.err)
