"""Translates the settings and weights of a TRM, an HRM or the authors' puzzle model to our grid model's."""

import logging
import re
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from modeling_attractor import AttractorForGridReasoning, AttractorGridConfig

logger = logging.getLogger(__name__)

TRM, HRM, AUTHORS = "TRM", "HRM", "authors"
ARC_REFUSAL = (
    "This checkpoint is for ARC, where each task has an embedding of its own. Only models of Sudoku and mazes convert."
)
_CLASSES = {
    r"(.*\.)?trm@TinyRecursiveReasoningModel_ACTV1": TRM,
    r"(.*\.)?hrm(_act_v1)?@HierarchicalReasoningModel_ACTV1": HRM,
}
# For each of our tokens, theirs. Their padding is 0, and becomes our last.
_TOKENS = {"sudoku": [*range(1, 11), 0], "maze": [2, 1, 3, 4, 5, 0]}
_ARC_VOCABULARY, _SOUND_WINDOW = 12, 2
_LAYER = re.compile(r"([LH])_level\.layers\.(\d+)\.(?:self_attn\.|mlp\.|(mlp_t\.))(\w+\.weight)")
_MIXER = "L_level.layers.0.mlp_t.down_proj.weight"


def family_of(architecture: str) -> str:
    for pattern, family in _CLASSES.items():
        if re.fullmatch(pattern, architecture):
            return family
    raise ValueError(f"This checkpoint's architecture is {architecture[:80]!r}. Only plain TRM and HRM convert.")


def bare_names(weights: dict[str, Any]) -> dict[str, Tensor]:
    """Without what compiling and several GPUs put before them, and in float32."""
    return {
        re.sub(r"^((_orig_mod|module|model|inner)\.)+", "", str(name)): weight.float()
        for name, weight in weights.items()
        if isinstance(weight, Tensor)
    }


def translate_grid(family: str, settings: dict[str, Any], weights: dict[str, Tensor]) -> AttractorForGridReasoning:
    try:
        config = AttractorGridConfig(**_network(family, settings, weights), **_loop(family, settings))
        config.max_calls = int(settings["halt_max_steps"]) * config.most_step_calls(config.solver_max_iter)
        ours = _weights(weights, config)
    except KeyError as error:
        raise ValueError(f"This checkpoint lacks {error.args[0]}. Give the whole run as it was saved.") from None
    except (TypeError, IndexError, RuntimeError) as error:
        raise ValueError(f"This checkpoint's settings or weights are not of their usual form ({error}).") from error
    with torch.device("meta"):
        shapes = {name: weight.shape for name, weight in AttractorForGridReasoning(config).state_dict().items()}
    if unfit := sorted(n for n in shapes.keys() | ours.keys() if n not in ours or shapes.get(n) != ours[n].shape):
        raise ValueError(f"The weights do not fit the settings beside them: {', '.join(unfit[:3])}.")
    return AttractorForGridReasoning.from_pretrained(None, config=config, state_dict=ours)


def _network(family: str, settings: dict[str, Any], weights: dict[str, Tensor]) -> dict[str, Any]:
    tokens, width = weights["embed_tokens.embedding_weight"].shape
    identifiers, learned = weights.get("puzzle_emb.weights", torch.empty(0, 0)).shape
    if tokens == _ARC_VOCABULARY or identifiers > 1:
        raise ValueError(ARC_REFUSAL)
    if (puzzle := next((name for name, order in _TOKENS.items() if len(order) == tokens), None)) is None:
        raise ValueError(f"This checkpoint has {tokens} tokens. Only models of Sudoku (11) and mazes (6) convert.")
    if (positions := settings["pos_encodings"]) not in (("none", "rope") if _MIXER in weights else ("rope",)):
        raise ValueError(f"This checkpoint has pos_encodings: {positions}. Only rope converts, or none with mlp_t.")
    if learned > width:
        raise ValueError(f"This checkpoint's puzzle_emb_ndim, {learned}, is above its width. That does not convert.")
    fields = {
        "puzzle": puzzle,
        "hidden_size": width,
        "intermediate_size": weights["L_level.layers.0.mlp.down_proj.weight"].shape[1],
        "num_attention_heads": int(settings["num_heads"]),
        "num_hidden_layers": int(settings["L_layers"]),
        "rms_norm_eps": float(settings.get("rms_norm_eps", 1e-5)),
        "rope_theta": float(settings.get("rope_theta", 10_000)),
        "prefix_positions": learned and (1 if family == HRM else int(settings.get("puzzle_emb_len") or 1)),
        "padding_token": True,
        "halting_input": "first",
        "learned_start": False,
        "cross_entropy": "stablemax" if "stablemax" in settings.get("loss_type", "stablemax") else "softmax",
    }
    if _MIXER in weights:
        sizes = zip(("mixer_positions", "mixer_intermediate_size"), weights[_MIXER].shape, strict=True)
        fields |= {"network": "mixer", **dict(sizes)}
    if family == HRM:
        fields |= {"separate_answer_network": True, "num_answer_layers": int(settings["H_layers"])}
    return fields


def _loop(family: str, settings: dict[str, Any]) -> dict[str, Any]:
    shared = {"fixed_point": "latent", "latent_cycles": int(settings["H_cycles"]), "phantom_damping": 1.0}
    shared |= {"jacobian_penalty": 0.0}
    if family != AUTHORS:
        passes = int(settings["L_cycles"])
        differentiated = passes if family == TRM else 1
        plain = {"solver": "picard", "solver_tol": 0.0, "solver_max_iter": passes - differentiated}
        return shared | plain | {"phantom_steps": differentiated}
    if (window := int(settings["deq_anderson_m"])) > _SOUND_WINDOW:
        logger.warning(
            "This model was trained with deq_anderson_m=%d. Above %d, the authors' solver mixes in empty history slots "
            "and often returns about zero. Ours leaves those out, so its outputs will differ from their code's, and "
            "the model may score otherwise. See docs/published-grids.md.",
            *(window, _SOUND_WINDOW),
        )
    return shared | {
        "solver": "anderson_absolute",
        "solver_tol": float(settings["deq_tol"]),
        "solver_max_iter": int(settings["deq_max_iter"]),
        "solver_min_iter": max(3, int(settings["deq_min_iter"])),  # they first test their third pass
        "anderson_window": window,
        "anderson_beta": float(settings["deq_anderson_beta"]),
        "tolerance_for": "batch",
        "phantom_start": "point",
        "phantom_steps": max(1, int(settings["bptt_through"])),
    }


def _weights(theirs: dict[str, Tensor], config: AttractorGridConfig) -> dict[str, Tensor]:
    """What has no place in our model keeps its name, and so is refused."""
    left, order = dict(theirs), _TOKENS[config.puzzle]
    ours = {
        "attractor.embed_tokens.weight": left.pop("embed_tokens.embedding_weight")[order],
        "attractor.head.weight": left.pop("lm_head.weight")[order],
        "halting_head.weight": left.pop("q_head.weight")[:1].clone(),
        "halting_head.bias": left.pop("q_head.bias")[:1].clone(),
        "start": torch.stack([left.pop("L_init"), left.pop("H_init")]),
    }
    if config.prefix_positions:
        learned = left.pop("puzzle_emb.weights")
        ours["attractor.prefix.weight"] = F.pad(learned, (0, config.hidden_size - learned.shape[1]))
    for name, weight in left.items():
        if found := _LAYER.fullmatch(name):
            level, index, is_mixer, rest = found.groups()
            stack = "layers" if level == "L" else "answer_layers"
            name = f"attractor.{stack}.{index}.{'mixer_' * bool(is_mixer)}{rest}"
        ours[name] = weight.clone()
    return ours
