"""The runs that each study compares. Imports nothing heavy."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

OURS = "Attractor"
RATE_SCALES = (1, 0.4)
REASONING_TASKS = ("cups", "sums")
_SET_BY_THE_STUDY = ("seed", "preset", "init_from", "push_to_hub", "hub_model_id", "hub_private_repo")


@dataclass(frozen=True)
class Variant:
    """A row of a table. With `flops_of`, it trains for as many steps as that earlier row's FLOPs pay for."""

    label: str
    recipe: str
    fields: dict[str, Any] = field(default_factory=dict)
    flops_of: str | None = None
    backbone_of: str | None = None  # it is no run, but that later row's model at 0 iterations
    rate_scales: tuple[float, ...] = (1,)  # the first seed chooses among these multiples of the recipe's rates


class Design(NamedTuple):
    summary: str
    sizes: tuple[str, ...]
    variants: Callable[[str], list[Variant]]


def _paper(size: str) -> str:
    return "paper-tiny" if size == "tiny" else size


def _scaling(size: str) -> list[Variant]:
    looped = [] if size == "1.3b" else [Variant("Parcae", f"parcae-{size}"), Variant("Attractor", _paper(size))]
    return [Variant("Transformer", f"transformer-{size}"), *looped]


def _deq(size: str) -> list[Variant]:
    deqs = [Variant("DEQ", f"deq-{size}"), Variant("DEQ, tied head", f"deq-tied-{size}")]
    return [*deqs, Variant("Attractor", _paper(size))]


def _ablation(name: str, *values: str) -> Design:
    return Design(
        f"each value of {name}",
        ("tiny", "60m", "140m", "370m", "770m"),
        lambda size: [Variant(value, _paper(size), {name: value}) for value in values],
    )


def _grids(size: str) -> list[Variant]:
    if size == "small":
        forms = {"Joint solve": "", "The authors' form": "authors-", "TRM": "trm-"}
        return [Variant(label, f"{form}sudoku-small", rate_scales=RATE_SCALES) for label, form in forms.items()]
    if size == "tiny":
        baselines = [Variant(name, f"{name.lower()}-sudoku-cpu") for name in ("Transformer", "HRM", "TRM")]
        return [*baselines, Variant("Attractor", "sudoku-cpu")]
    return [
        Variant("Transformer 27M", f"transformer-{size}-27m"),
        Variant("HRM 27M", f"hrm-{size}-27m"),
        Variant("TRM 7M", f"trm-{size}-7m"),
        Variant("TRM 27M", f"trm-{size}-7m", {"num_hidden_layers": 8, "per_device_train_batch_size": 4}),
        Variant("Attractor 7M", f"{size}-7m"),
        Variant("Attractor 27M", f"{size}-27m"),
    ]


def _tuned(_size: str) -> list[Variant]:
    return [
        Variant("Attractor", "tiny"),
        Variant("Transformer, same tokens", "transformer-tuned"),
        Variant("Transformer, same FLOPs", "transformer-tuned", flops_of="Attractor"),
    ]


def _bytes(_size: str) -> list[Variant]:
    return [
        Variant("Attractor", "bytes"),
        Variant("Transformer, same tokens", "transformer-bytes"),
        Variant("Transformer, same FLOPs", "transformer-bytes", flops_of="Attractor"),
    ]


def _pretrained(_size: str) -> list[Variant]:
    small, frozen = {"save_only_trained": True}, {"backbone_training": "frozen", "muon_learning_rate": 0.007}
    once = {"solver_max_iter": 1, "solver_tol": 0.0, "gradient": "unrolled"}
    return [
        Variant("The backbone", "pretrained", small | frozen, backbone_of="Attractor"),
        Variant("One plain new layer", "pretrained", small | frozen | once),
        Variant("Attractor", "pretrained", small | frozen),
        Variant("LoRA", "pretrained", small | {"num_attractor_layers": 0}),
        Variant("LoRA and attractor", "pretrained", small),
    ]


def reasoning_systems(task: str) -> list[Variant]:
    rivals = [
        Variant("Transformer", f"transformer-{task}"),
        Variant("Transformer, 4 x as deep", f"transformer-{task}", {"num_prelude_layers": 8}),
        Variant("Parcae", f"parcae-{task}"),
        *(Variant(f"Attractor, {mode}", task, {"gradient": mode}) for mode in ("neumann", "phantom", "implicit")),
    ]
    return [Variant(OURS, task), *(replace(rival, flops_of=OURS) for rival in rivals)]


def check_overrides(overrides: dict[str, Any], *also_set: str) -> None:
    if clash := [name for name in overrides if name in (*_SET_BY_THE_STUDY, *also_set)]:
        advice = "Use --seeds" if clash[0] == "seed" else "Leave it out"
        raise ValueError(f"--{clash[0]} cannot be set for a whole study. {advice}.")


STUDIES = {
    "reasoning": Design("work whose depth grows; tiny is both tasks", ("tiny", *REASONING_TASKS), reasoning_systems),
    "liars": Design("the web of lies, against LoRA, deeper layers and a GRU", ("tiny",), lambda _size: []),
    "scaling": Design("against a Transformer and Parcae", ("tiny", "140m", "370m", "770m", "1.3b"), _scaling),
    "deq": Design("against deep equilibrium models", ("tiny", "60m"), _deq),
    "injection": _ablation("injection", "none", "concat", "add"),
    "backward": _ablation("gradient", "implicit", "phantom", "neumann", "one_step"),
    "init": _ablation("solver_init", "zero", "gaussian", "proposal"),
    "grids": Design("against other loops on the same puzzles", ("tiny", "small", "sudoku", "maze"), _grids),
    "tuned": Design("the tiny recipe against an equally tuned Transformer", ("tiny",), _tuned),
    "pretrained": Design(
        "what to add to a pretrained --backbone: a layer, an attractor or LoRA", ("tiny",), _pretrained
    ),
    "bytes": Design("text as bytes, trained for depth, against a Transformer", ("tiny",), _bytes),
}
