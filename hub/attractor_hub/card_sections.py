"""The parts of a model card that differ between a language model, a baseline and a grid model."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from attractor_data.files.json_files import read_json
from attractor_data.files.names import public_name
from attractor_data.sequences.generators import GENERATORS
from modeling_attractor.saving import TRAINED_RECORD
from modeling_attractor.solver import SOLVERS

from .markdown import plain

_SOLVER_TRADES = {
    "solver": "`anderson` mixes past iterates to converge in fewer passes; `picard` is plain iteration.",
    "solver_tol": "Larger is faster and further from the fixed point. 0 runs every pass up to the cap.",
}
_BLOCKS = "Tokens solved at a time, each block with the whole cap. 0 solves all at once, which takes more passes."
_STOPS = {
    "solved": "as soon as that check passes",
    "converged": "at its fixed point, with no checker",
    "both": "at a fixed point that passes that check",
}
_GUESSES = "After each step, a digit that the model draws at this temperature becomes a clue. 0 draws none."
_PRIOR = "Its relaxation is a strong prior and not the paper's network, so its scores do not compare with the paper's."
_BACKBONE_TRAINING = {
    "lora": ", which was adapted with LoRA",
    "frozen": ", which was left as it is",
    "full": ", all of whose weights were trained further",
}
_STORY = "Question: Ann lies. Bo says Ann lies. Does Bo tell the truth?"
_ANY_PROMPT = "a prompt like those that it was trained on"
_LIARS = (
    "It answers questions in the form of BIG-Bench Hard's web of lies. It was trained on generated stories of that "
    "form, with labels inside each story. **That is not zero-shot, and it is not general reasoning**, so its score "
    "does not compare with a prompted model's."
)
_EXAMPLES = {
    "sudoku": "5.1.6.2..2.....157.9...2...1...9.7..........6....2.53..28.1..........31.6..7.3.9.",
    "maze": "S #  \n  # #\n#    \n  ## \n    G",
}


class Saved(NamedTuple):
    """A saved model, with the record of the run that made its weights. That is empty if no run did."""

    folder: Path
    results: dict[str, Any]


class Sections(NamedTuple):
    task: str  # the Hub's pipeline tag
    summary: str
    snippet: str
    takers: str  # the calls that accept the settings
    trades: dict[str, str]
    limits: list[str]
    is_baseline: bool
    needs: str = "The model code is included. It needs torch, and transformers 5.27 or later."


def own_parts(config: dict[str, Any]) -> list[str]:
    """What a model needs that is not among its files."""
    solver = config.get("solver")
    parts = {"solver": None if solver in SOLVERS.built_in else solver, "block": config.get("attractor_block")}
    return [
        f"It uses its author's own {kind}, {plain(name)}, which is not included. Install modeling-attractor, and "
        f"import the file that calls `register_{kind}` before loading it."
        for kind, name in parts.items()
        if name
    ]


def _example_prompt(saved: Saved) -> str | None:
    """Only a model of labelled sequences has one. It is made of real tokens only if we generated the data."""
    generation = saved.folder / "generation_config.json"
    if not generation.is_file() or read_json(generation).get("max_new_tokens") != 1:
        return None
    is_generated = saved.results.get("data_name") in GENERATORS
    return saved.results.get("example_prompt", _ANY_PROMPT) if is_generated else _ANY_PROMPT


def without_example_from_data(card: bytes, results: dict[str, Any]) -> bytes:
    """Returns an edited card without the example prompt that an earlier release made of the user's words."""
    example = results.get("example_prompt")
    if not example or results["data_name"] in GENERATORS:
        return card
    call = f"generator({json.dumps(example, ensure_ascii=False)},"
    return card.replace(call.encode(), f'generator("{_ANY_PROMPT}",'.encode())


def _text_snippet(saved: Saved, name: str, settings: str = "") -> str:
    quoted = json.dumps(name, ensure_ascii=False)
    call = f'"The", max_new_tokens=20{settings}'
    if prompt := _example_prompt(saved):
        call = f"{json.dumps(prompt, ensure_ascii=False)}, return_full_text=False"
    said = ""
    if saved.results.get("chats"):
        call, said = f'[{{"role": "user", "content": "Hello"}}], max_new_tokens=20{settings}', '[-1]["content"]'
    if (saved.folder / "tokenizer_config.json").is_file():
        return f"""from transformers import pipeline

generator = pipeline("text-generation", model={quoted}, trust_remote_code=True)
print(generator({call})[0]["generated_text"]{said})"""
    return f"""import torch
from transformers import AutoModelForCausalLM

model = AutoModelForCausalLM.from_pretrained({quoted}, trust_remote_code=True)
print(model.generate(torch.tensor([[0]]), max_new_tokens=20))  # token ids: there is no tokenizer here"""


def _text_limits(saved: Saved, config: dict[str, Any]) -> list[str]:
    return [
        "It was trained on labels and writes no text: its answer is one token, which can be wrong."
        if _example_prompt(saved)
        else "Its text can be false, biased or offensive. Nothing here measured or corrected that.",
        f"The context is {config['max_position_embeddings']:,} tokens. A longer sequence raises an error.",
    ]


def _language_sections(saved: Saved, config: dict[str, Any], name: str) -> Sections:
    is_deq = not config["num_backbone_layers"]
    return Sections(
        task="text-generation",
        summary="A deep equilibrium model: it has no backbone, and solves for the fixed point of its layers."
        if is_deq
        else "A Transformer backbone proposes an output embedding, and a small weight-tied block refines it to a "
        "fixed point.",
        snippet=_text_snippet(saved, name, ", solver_max_iter=8"),
        takers="`from_pretrained`, `generate`, pipelines and `forward` all",
        trades={
            **_SOLVER_TRADES,
            "solver_max_iter": "The cap on passes. 1 refines once; 0 skips the attractor and is the fastest.",
            "solver_min_iter": "Passes that a token takes even if it is within the tolerance.",
            **({"solver_block_size": _BLOCKS} if config.get("solver_block_size") else {}),
        },
        limits=[
            *_text_limits(saved, config),
            "With a cap of 2 or more that stops short of convergence, cached generation and a full forward pass differ "
            "slightly, because the cache holds a more refined past.",
        ],
        is_baseline=is_deq,
    )


def _graft_sections(saved: Saved, config: dict[str, Any], name: str) -> Sections:
    sections = _language_sections(saved, config | {"num_backbone_layers": 1}, name)
    backbone = plain(public_name(config["backbone_name"])) if config.get("backbone_name") else "a pretrained model"
    terms = config.get("backbone_license") or {}
    licence = "Its licence applies to this model too, and is not recorded here."
    if "license" in terms:
        licence = f"Its licence, {plain(terms.get('license_name') or terms['license'])}, applies to this model too."
    added = "an attractor, which refines its last hidden state to a fixed point"
    if config.get("attractor_reads"):
        added = "an attractor, which solves for a fixed point and with it corrects the last hidden state"
    training = saved.results.get("recipe", {}).get("backbone_training")
    sections = sections._replace(
        summary=f"It is {backbone} with {added if config['num_attractor_layers'] else 'no attractor'}. It has the "
        f"abilities and faults of that backbone{_BACKBONE_TRAINING.get(training, '')}. {licence}"
    )
    prompt = "The"
    if saved.results.get("task") == "liars":
        prompt = _STORY
        snippet = sections.snippet.replace('"The"', json.dumps(prompt)).replace(", solver_max_iter=8", "")
        sections = sections._replace(summary=f"{sections.summary}\n\n{_LIARS}", snippet=snippet)
    if not (saved.folder / TRAINED_RECORD).is_file():
        return sections
    snippet = f"""from attractor_hub import load_language_model

model, tokenizer = load_language_model({json.dumps(name, ensure_ascii=False)})
prompt = tokenizer({json.dumps(prompt)}, return_tensors="pt").to(model.device)
print(tokenizer.decode(model.generate(**prompt, max_new_tokens=20)[0]))"""
    needs = "Only the trained weights are here. Loading needs modeling-attractor, and fetches the backbone."
    return sections._replace(snippet=snippet, needs=needs, takers="`load_language_model`, `generate` and `forward` all")


def _baseline_sections(saved: Saved, config: dict[str, Any], name: str) -> Sections:
    looped = config["num_core_layers"]
    return Sections(
        task="text-generation",
        summary="Parcae: a Transformer whose middle layers are looped." if looped else "A plain Transformer.",
        snippet=_text_snippet(saved, name),
        takers="`from_pretrained` and the configuration",
        trades={"num_loops": "How often the looped layers run. Fewer is faster."} if looped else {},
        limits=_text_limits(saved, config),
        is_baseline=True,
    )


def _grid_sections(_saved: Saved, config: dict[str, Any], name: str) -> Sections:
    quoted = json.dumps(name, ensure_ascii=False)
    is_baseline = not config.get("learned_start", True) and not config["solver_tol"]
    method = "in steps of a fixed depth" if is_baseline else "by iterating one network towards a fixed point"
    return Sections(
        task="other",
        summary=f"It fills in a whole {config['puzzle']} at once, {method}.",
        snippet=f"""from transformers import AutoModel, AutoProcessor

model = AutoModel.from_pretrained({quoted}, trust_remote_code=True)
processor = AutoProcessor.from_pretrained({quoted}, trust_remote_code=True)
solution = model.solve(**processor({json.dumps(_EXAMPLES[config["puzzle"]])}))
print(processor.decode(solution.answers[0]), solution.solved[0].item())""",
        takers="`from_pretrained` and `solve`",
        trades={
            "max_calls": "Applications of the network that a puzzle may take. More solve more, and cost more.",
            "noise": "Added to the state between steps. It shakes a stuck puzzle loose, and slows an easy one.",
            "sharpness": "Scales the logits of the network's softmaxes. Above 1 it commits to guesses, right or wrong.",
            **({"guess_temperature": _GUESSES} if config.get("guess_temperature") else {}),
            "restart_steps": "Steps after which a puzzle starts afresh. 0 never does.",
            **_SOLVER_TRADES,
            "solver_max_iter": "The cap on passes in one step's solve.",
        },
        limits=[
            "An answer can be wrong. `solved` says whether it keeps the clues and obeys the rules.",
            f"The scores use the settings above, and stop a puzzle {_STOPS[config.get('stop_when', 'solved')]}.",
            *[_PRIOR] * (config["network"] == "relaxation"),
        ],
        is_baseline=is_baseline,
    )


SECTIONS = {
    "attractor": _language_sections,
    "attractor_graft": _graft_sections,
    "attractor_baseline": _baseline_sections,
    "attractor_grid": _grid_sections,
}
