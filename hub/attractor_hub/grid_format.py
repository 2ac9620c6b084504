"""Translates the settings and weights of a TRM, an HRM or the authors' puzzle model into our grid model.

TRM is the Tiny Recursive Model, HRM is the Hierarchical Reasoning Model, and the authors are those of the paper "Solve
the Loop". Our *grid model* solves Sudoku or mazes.

All three families keep two states: L, a hidden working state that we call the *latent*, and H, the *answer*, from which
the solution is decoded. In a *cycle* they update the latent several times and then the answer once. A *step* is
`H_cycles` cycles, after which a *halting head* predicts whether the answer is right. They differ in two ways:

- TRM and the authors update both states with one network, `L_level`. HRM has a second one, `H_level`, for the answer.
- TRM and HRM update the latent exactly `L_cycles` times. The authors solve for its fixed point with Anderson mixing.

The sizes of the network are read from the shapes of the weights, and the rest from the run's settings.
"""

import logging
import re
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from modeling_attractor import AttractorForGridReasoning, AttractorGridConfig

logger = logging.getLogger(__name__)

# The families of checkpoints. These values are stored in `conversion.json`.
TRM = "TRM"
HRM = "HRM"
AUTHORS = "authors"

ARC_REFUSAL = (
    "This checkpoint is for ARC, where each task has an embedding of its own. Only models of Sudoku and mazes convert."
)
# A model of ARC, another benchmark of grids, is recognized by this size of its vocabulary.
_ARC_VOCAB_SIZE = 12

# A run names its architecture as `module@class`.
_FAMILY_OF_ARCHITECTURE = {
    r"(.*\.)?trm@TinyRecursiveReasoningModel_ACTV1": TRM,
    r"(.*\.)?hrm(_act_v1)?@HierarchicalReasoningModel_ACTV1": HRM,
}
# For each puzzle, entry `i` is their id of our token `i`. Their padding token is 0, and becomes our last.
_THEIR_TOKEN_IDS = {"sudoku": [*range(1, 11), 0], "maze": [2, 1, 3, 4, 5, 0]}

# Compilation, distributed training and their own loss modules each put one of these prefixes before a weight's name.
_WRAPPER_PREFIXES = re.compile(r"^((_orig_mod|module|model|inner)\.)+")
_LAYER_WEIGHT_NAME = re.compile(
    r"(?P<level>[LH])_level\.layers\.(?P<index>\d+)\.(?P<module>self_attn|mlp|mlp_t)\.(?P<weight>\w+\.weight)"
)
# Only a TRM that mixes positions with an MLP (`mlp_t`), in place of attention, has this weight.
_MIXER_WEIGHT = "L_level.layers.0.mlp_t.down_proj.weight"

# The window is the number of past iterates that Anderson's method mixes. With a window above this, the authors' solver
# mixes in history slots that it has not filled yet.
_MAX_REPRODUCIBLE_WINDOW = 2
# The authors' solver first tests for convergence at its third iteration.
_AUTHORS_MIN_ITERATIONS = 3
# An error lists at most this many names of weights.
_NAMES_IN_AN_ERROR = 3


def family_of(architecture: str) -> str:
    """Tells a TRM from an HRM.

    Args:
        architecture: The value of `arch.name` in a run's `all_config.yaml`.

    Returns:
        `TRM` or `HRM`.

    Raises:
        ValueError: If the run used any other architecture, such as a variant of TRM.
    """
    for pattern, family in _FAMILY_OF_ARCHITECTURE.items():
        if re.fullmatch(pattern, architecture):
            return family
    raise ValueError(f"This checkpoint's architecture is {architecture[:80]!r}. Only plain TRM and HRM convert.")


def unwrap_weights(state_dict: dict[str, Any]) -> dict[str, Tensor]:
    """Removes the prefixes of wrapping modules, such as `_orig_mod.model.inner.`, from the names in a state dict.

    Args:
        state_dict: A checkpoint's state dict. Entries that are not tensors are dropped.

    Returns:
        The weights in float32, by their short names.
    """
    weights = {}
    for name, weight in state_dict.items():
        if isinstance(weight, Tensor):
            short_name = _WRAPPER_PREFIXES.sub("", str(name))
            weights[short_name] = weight.float()
    return weights


def translate_grid_model(
    family: str, settings: dict[str, Any], their_weights: dict[str, Tensor]
) -> AttractorForGridReasoning:
    """Builds the grid model that computes what a checkpoint's own code computes.

    Args:
        family: `TRM`, `HRM` or `AUTHORS`.
        settings: The run's settings, under their own names.
        their_weights: The weights, as `unwrap_weights` returns them.

    Returns:
        The model, in evaluation mode.

    Raises:
        ValueError: If a setting or a weight is missing, does not fit the others, or has no counterpart in our model.
    """
    try:
        network_fields = _network_fields(family, settings, their_weights)
        solver_fields = _solver_fields(family, settings)
        config = AttractorGridConfig(**network_fields, **solver_fields)
        # They limit the steps for a puzzle, and our `max_calls` limits the applications of the network. So their limit
        # is multiplied by the most applications that one step can take.
        config.max_calls = int(settings["halt_max_steps"]) * config.most_step_calls(config.solver_max_iter)
        weights = _translate_weights(their_weights, config)
    except KeyError as error:
        raise ValueError(f"This checkpoint lacks {error.args[0]}. Give the whole run as it was saved.") from None
    except (TypeError, IndexError, RuntimeError) as error:
        raise ValueError(f"This checkpoint's settings or weights are not of their usual form ({error}).") from error
    _check_shapes(weights, config)
    return AttractorForGridReasoning.from_pretrained(None, config=config, state_dict=weights)


def _network_fields(family: str, settings: dict[str, Any], weights: dict[str, Tensor]) -> dict[str, Any]:
    """Returns the fields of our configuration that describe the puzzle and the network."""
    vocab_size, hidden_size = weights["embed_tokens.embedding_weight"].shape
    # They put a learned "puzzle embedding" before the grid's cells. A model for ARC has one for each task.
    num_puzzle_embeddings, puzzle_embedding_size = weights.get("puzzle_emb.weights", torch.empty(0, 0)).shape
    if vocab_size == _ARC_VOCAB_SIZE or num_puzzle_embeddings > 1:
        raise ValueError(ARC_REFUSAL)
    puzzle = _puzzle_with_vocab_size(vocab_size)
    is_mixer = _MIXER_WEIGHT in weights
    _check_position_encoding(settings["pos_encodings"], is_mixer)
    if puzzle_embedding_size > hidden_size:
        raise ValueError(
            f"This checkpoint's puzzle_emb_ndim, {puzzle_embedding_size}, is above its width. That does not convert."
        )

    fields = {
        "puzzle": puzzle,
        "hidden_size": hidden_size,
        "intermediate_size": weights["L_level.layers.0.mlp.down_proj.weight"].shape[1],
        "num_attention_heads": int(settings["num_heads"]),
        "num_hidden_layers": int(settings["L_layers"]),
        "rms_norm_eps": float(settings.get("rms_norm_eps", 1e-5)),
        "rope_theta": float(settings.get("rope_theta", 10_000)),
        "prefix_positions": _num_prefix_positions(family, settings) if puzzle_embedding_size else 0,
        # In all three families the vocabulary has a padding token, the halting head reads the first position, and the
        # two states start from fixed values.
        "padding_token": True,
        "halting_input": "first",
        "learned_start": False,
        "cross_entropy": "stablemax" if "stablemax" in settings.get("loss_type", "stablemax") else "softmax",
    }
    if is_mixer:
        fields["network"] = "mixer"
        fields["mixer_positions"], fields["mixer_intermediate_size"] = weights[_MIXER_WEIGHT].shape
    if family == HRM:
        fields["separate_answer_network"] = True
        fields["num_answer_layers"] = int(settings["H_layers"])
    return fields


def _puzzle_with_vocab_size(vocab_size: int) -> str:
    """Returns the kind of puzzle, which a checkpoint shows only by the size of its vocabulary."""
    for puzzle, token_ids in _THEIR_TOKEN_IDS.items():
        if len(token_ids) == vocab_size:
            return puzzle
    raise ValueError(f"This checkpoint has {vocab_size} tokens. Only models of Sudoku (11) and mazes (6) convert.")


def _check_position_encoding(encoding: str, is_mixer: bool) -> None:
    """Raises for an encoding of positions that our networks lack, such as a learned one."""
    supported_encodings = ("none", "rope") if is_mixer else ("rope",)
    if encoding not in supported_encodings:
        raise ValueError(f"This checkpoint has pos_encodings: {encoding}. Only rope converts, or none with mlp_t.")


def _num_prefix_positions(family: str, settings: dict[str, Any]) -> int:
    """Returns how many positions the puzzle embedding takes before the grid's cells."""
    if family == HRM:
        return 1
    return int(settings.get("puzzle_emb_len") or 1)


def _solver_fields(family: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Returns the fields of our configuration that say how the network is iterated and differentiated."""
    fields = {
        # Only the latent is solved for. The iterations after the solve are not damped, and the loss has no penalty on
        # the Jacobian.
        "fixed_point": "latent",
        "latent_cycles": int(settings["H_cycles"]),
        "phantom_damping": 1.0,
        "jacobian_penalty": 0.0,
    }
    if family == AUTHORS:
        return fields | _anderson_fields(settings)
    return fields | _fixed_depth_fields(family, settings)


def _fixed_depth_fields(family: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Expresses the `L_cycles` iterations of TRM or HRM as a solve without gradients, followed by phantom steps.

    Phantom steps are the iterations that follow every solve in our model, and that its default gradient goes through.
    """
    num_iterations = int(settings["L_cycles"])
    # TRM backpropagates through all of these iterations, and HRM through the last alone.
    num_with_gradients = num_iterations if family == TRM else 1
    return {
        "solver": "picard",  # This is plain iteration.
        "solver_tol": 0.0,  # With no tolerance, the solver makes exactly `solver_max_iter` iterations.
        "solver_max_iter": num_iterations - num_with_gradients,
        "phantom_steps": num_with_gradients,
    }


def _anderson_fields(settings: dict[str, Any]) -> dict[str, Any]:
    """Translates the settings of the authors' solver, and warns if ours cannot give the same outputs."""
    window = int(settings["deq_anderson_m"])
    if window > _MAX_REPRODUCIBLE_WINDOW:
        logger.warning(
            "This model was trained with deq_anderson_m=%d. Above %d, the authors' solver mixes in empty history slots "
            "and often returns about zero. Ours leaves those out, so its outputs will differ from their code's, and "
            "the model may score otherwise. See docs/reference/grid-model.md.",
            window,
            _MAX_REPRODUCIBLE_WINDOW,
        )
    return {
        # This is the authors' variant of Anderson's method.
        "solver": "anderson_absolute",
        "solver_tol": float(settings["deq_tol"]),
        "solver_max_iter": int(settings["deq_max_iter"]),
        "solver_min_iter": max(_AUTHORS_MIN_ITERATIONS, int(settings["deq_min_iter"])),
        "anderson_window": window,
        "anderson_beta": float(settings["deq_anderson_beta"]),
        # Their solve goes on until every puzzle of the batch is within the tolerance.
        "tolerance_for": "batch",
        # The iterations with gradients, which follow the solve, start at its last point s and not at F(s).
        "phantom_start": "point",
        "phantom_steps": max(1, int(settings["bptt_through"])),
    }


def _translate_weights(their_weights: dict[str, Tensor], config: AttractorGridConfig) -> dict[str, Tensor]:
    """Returns the weights under our names and in our order of tokens."""
    remaining = dict(their_weights)
    their_token_ids = _THEIR_TOKEN_IDS[config.puzzle]
    weights = {
        "attractor.embed_tokens.weight": remaining.pop("embed_tokens.embedding_weight")[their_token_ids],
        "attractor.head.weight": remaining.pop("lm_head.weight")[their_token_ids],
        # Their head has a logit for halting and one for continuing. Ours has the first only.
        "halting_head.weight": remaining.pop("q_head.weight")[:1].clone(),
        "halting_head.bias": remaining.pop("q_head.bias")[:1].clone(),
        "start": torch.stack([remaining.pop("L_init"), remaining.pop("H_init")]),
    }
    if config.prefix_positions:
        # Their puzzle embedding may be narrower than the model, and is then filled up with zeros.
        puzzle_embedding = remaining.pop("puzzle_emb.weights")
        num_missing_channels = config.hidden_size - puzzle_embedding.shape[1]
        weights["attractor.prefix.weight"] = F.pad(puzzle_embedding, (0, num_missing_channels))
    for their_name, weight in remaining.items():
        weights[_our_layer_weight_name(their_name)] = weight.clone()
    return weights


def _our_layer_weight_name(their_name: str) -> str:
    """Returns our name for a layer's weight. An unknown weight keeps its name, by which `_check_shapes` refuses it."""
    match = _LAYER_WEIGHT_NAME.fullmatch(their_name)
    if match is None:
        return their_name
    stack = "layers" if match["level"] == "L" else "answer_layers"
    prefix = "mixer_" if match["module"] == "mlp_t" else ""
    return f"attractor.{stack}.{match['index']}.{prefix}{match['weight']}"


def _check_shapes(weights: dict[str, Tensor], config: AttractorGridConfig) -> None:
    """Raises unless the weights have exactly the names and the shapes that the configured model needs."""
    with torch.device("meta"):
        empty_model = AttractorForGridReasoning(config)
    expected_shapes = {name: weight.shape for name, weight in empty_model.state_dict().items()}
    actual_shapes = {name: weight.shape for name, weight in weights.items()}
    all_names = sorted(expected_shapes.keys() | actual_shapes.keys())
    wrong_names = [name for name in all_names if expected_shapes.get(name) != actual_shapes.get(name)]
    if wrong_names:
        examples = ", ".join(wrong_names[:_NAMES_IN_AN_ERROR])
        raise ValueError(f"The weights do not fit the settings beside them: {examples}.")
