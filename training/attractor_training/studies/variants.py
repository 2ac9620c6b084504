"""Says which shipped recipes each study compares.

Each function returns the rows of one study's table, for one value of `--size`. `catalog.py` gives the studies their
names. This file must not import torch, because `attractor --help` imports it.

Among the baselines, Parcae is a looped Transformer, a DEQ is a deep equilibrium model, and TRM and HRM are published
recurrent models for puzzles.

A recipe holds the settings of a training run, and a shipped one comes with the package. "The paper" is "Solve the
Loop", which introduced Attractor models.
"""

from dataclasses import dataclass, field
from typing import Any

# This label marks the system that the others are compared with.
ATTRACTOR = "Attractor"
# These generated tasks need more depth the longer they are. Each is also the name of its Attractor model's recipe.
REASONING_TASKS = ("cups", "sums")
# The study of repeated text trains each side at these widths, and tries these weight decays at each.
_REPEATED_WIDTHS = (96, 64, 128)
_REPEATED_DECAYS = (1.8, 3.6)


@dataclass(frozen=True)
class Variant:
    """A variant is a shipped recipe with a few changed fields. It becomes one row of a study's tables.

    Attributes:
        label: The name of the row.
        recipe: The name of the shipped recipe.
        fields: The fields that the variant sets. A user cannot set these for the whole study.
        flops_of: The label of an earlier row. This variant then trains until it has spent that row's FLOPs.
        backbone_of: The label of another row. This variant is then not trained, and it shows that row's model at 0
            iterations, which is its backbone alone.
        tunes_rates: Whether the first seed chooses between the recipe's learning rates and lower ones.
        weight_decays: The weight decays among which the first seed chooses. With none, the recipe's own stay.
    """

    label: str
    recipe: str
    fields: dict[str, Any] = field(default_factory=dict)
    flops_of: str | None = None
    backbone_of: str | None = None
    tunes_rates: bool = False
    weight_decays: tuple[float, ...] = ()


def _paper_recipe(size: str) -> str:
    """Returns the name of the recipe that trains an Attractor model of this size with the paper's settings."""
    return "paper-tiny" if size == "tiny" else size


def scaling(size: str) -> list[Variant]:
    """Returns a Transformer, Parcae and an Attractor model of the given size. At 1.3b there is only a Transformer."""
    transformer = Variant("Transformer", f"transformer-{size}")
    if size == "1.3b":
        return [transformer]
    return [transformer, Variant("Parcae", f"parcae-{size}"), Variant(ATTRACTOR, _paper_recipe(size))]


def deq(size: str) -> list[Variant]:
    """Returns two deep equilibrium models and an Attractor model of the given size.

    The second DEQ ties its output layer to its input embeddings.
    """
    return [
        Variant("DEQ", f"deq-{size}"),
        Variant("DEQ, tied head", f"deq-tied-{size}"),
        Variant(ATTRACTOR, _paper_recipe(size)),
    ]


def ablation(field_name: str, values: tuple[str, ...], size: str) -> list[Variant]:
    """Returns the paper's recipe once for each value of one field.

    Args:
        field_name: The field of the recipe that varies.
        values: Its values, which are also the labels of the rows.
        size: The size of the model.

    Returns:
        One variant for each value.
    """
    return [Variant(value, _paper_recipe(size), {field_name: value}) for value in values]


def grids(size: str) -> list[Variant]:
    """Returns the puzzle models of the given size. The sizes `sudoku` and `maze` are the paper's models."""
    if size == "tiny":
        return [
            Variant("Transformer", "transformer-sudoku-cpu"),
            Variant("HRM", "hrm-sudoku-cpu"),
            Variant("TRM", "trm-sudoku-cpu"),
            Variant(ATTRACTOR, "sudoku-cpu"),
        ]
    if size == "small":
        # These three recipes have the same budget of FLOPs. A puzzle model has two states, a scratch latent and the
        # answer. The joint solve finds both together, as the paper does. The code of the paper's authors solves for
        # the latent, and then updates the answer.
        return [
            Variant("Joint solve", "sudoku-small", tunes_rates=True),
            Variant("The authors' form", "authors-sudoku-small", tunes_rates=True),
            Variant("TRM", "trm-sudoku-small", tunes_rates=True),
        ]
    return [
        Variant("Transformer 27M", f"transformer-{size}-27m"),
        Variant("HRM 27M", f"hrm-{size}-27m"),
        Variant("TRM 7M", f"trm-{size}-7m"),
        Variant("TRM 27M", f"trm-{size}-7m", {"num_hidden_layers": 8, "per_device_train_batch_size": 4}),
        Variant("Attractor 7M", f"{size}-7m"),
        Variant("Attractor 27M", f"{size}-27m"),
    ]


def _against_transformer(attractor_recipe: str, transformer_recipe: str) -> list[Variant]:
    """Returns an Attractor model, and a Transformer that is trained once on its tokens and once on its FLOPs."""
    return [
        Variant(ATTRACTOR, attractor_recipe),
        Variant("Transformer, same tokens", transformer_recipe),
        Variant("Transformer, same FLOPs", transformer_recipe, flops_of=ATTRACTOR),
    ]


def tuned(_size: str) -> list[Variant]:
    """Returns the `tiny` recipe, and a Transformer with equally tuned hyperparameters. The study has only one size."""
    return _against_transformer("tiny", "transformer-tuned")


def byte_level(_size: str) -> list[Variant]:
    """Returns an Attractor model and a Transformer that read text as bytes. The study has only one size."""
    return _against_transformer("bytes", "transformer-bytes")


def repeated(_size: str) -> list[Variant]:
    """Returns an Attractor model and a Transformer at several widths, for text that is read many times.

    The first row's epochs set the FLOPs of all the others. The study has only one size.
    """
    rows: list[Variant] = []
    for width in _REPEATED_WIDTHS:
        for side, recipe in ((ATTRACTOR, "repeated"), ("Transformer", "transformer-repeated")):
            label = f"{side}, width {width}"
            flops_of = rows[0].label if rows else None
            rows.append(Variant(label, recipe, {"hidden_size": width}, flops_of, weight_decays=_REPEATED_DECAYS))
    return rows


def pretrained(_size: str) -> list[Variant]:
    """Returns the things that can be added to a pretrained backbone. The study has only one size."""
    # The recipe `pretrained` uses LoRA by default. No run stores its own copy of the backbone.
    lora = {"save_only_trained": True}
    frozen = lora | {"backbone_training": "frozen", "muon_learning_rate": 0.007}
    # With these fields the attractor runs once, as an ordinary layer does.
    one_iteration = {"solver_max_iter": 1, "solver_tol": 0.0, "gradient": "unrolled"}
    return [
        Variant("The backbone", "pretrained", backbone_of=ATTRACTOR),
        Variant("One plain new layer", "pretrained", frozen | one_iteration),
        Variant(ATTRACTOR, "pretrained", frozen),
        Variant("LoRA", "pretrained", lora | {"num_attractor_layers": 0}),
        Variant("LoRA and attractor", "pretrained", lora),
    ]


def reasoning(task: str) -> list[Variant]:
    """Returns an Attractor model for a task of `REASONING_TASKS`, and six rivals that get its FLOPs.

    Three of the rivals are the same model with another way to compute the gradient of the fixed point.
    """
    return [
        Variant(ATTRACTOR, task),
        Variant("Transformer", f"transformer-{task}", flops_of=ATTRACTOR),
        Variant("Transformer, 4 x as deep", f"transformer-{task}", {"num_prelude_layers": 8}, flops_of=ATTRACTOR),
        Variant("Parcae", f"parcae-{task}", flops_of=ATTRACTOR),
        Variant("Attractor, neumann", task, {"gradient": "neumann"}, flops_of=ATTRACTOR),
        Variant("Attractor, phantom", task, {"gradient": "phantom"}, flops_of=ATTRACTOR),
        Variant("Attractor, implicit", task, {"gradient": "implicit"}, flops_of=ATTRACTOR),
    ]
