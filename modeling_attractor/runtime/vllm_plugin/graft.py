"""A graft in vLLM. A *graft* is an attractor on a pretrained model, its *backbone*.

vLLM builds, compiles and runs the backbone with its own implementation of that architecture. We replace one module in
it, the final norm, with one that first adds the attractor's correction. So whatever the backbone does before and after
that norm stays as vLLM has it.
"""

import copy
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from vllm.config import VllmConfig
from vllm.model_executor.models.utils import init_vllm_registered_model

from ...backbones import new_causal_lm, text_decoder
from ...configuration_attractor_graft import GraftConfig
from ...modeling_attractor_graft import GraftParts, token_rms
from .checks import backbone_architecture, is_solved
from .layers import WeightLoader, flat_context, is_needed, use_vllm_parts
from .solve import PagedAttractor


class _CorrectingNorm(GraftParts):
    """Takes the place of the backbone's final norm, which it calls on the corrected state.

    Attributes:
        positions: The positions of the tokens in the current step. The backbone passes none to its norm, so they are
            copied here before each step, to an address that compiled and captured graphs can rely on.
    """

    def __init__(self, config: GraftConfig, vllm_config: VllmConfig, norm: nn.Module) -> None:
        super().__init__()
        self.config = config
        self.norm = norm
        self._add_parts_around_attractor(config)
        num_backbone_layers = config.get_text_config().num_hidden_layers
        use_vllm_parts(self.attractor_prelude, vllm_config, config, first_slot=num_backbone_layers)
        self.attractor = PagedAttractor(config, vllm_config, first_slot=num_backbone_layers)
        self.positions = torch.zeros(vllm_config.scheduler_config.max_num_batched_tokens, dtype=torch.long)

    def forward(self, hidden: Tensor, residual: Tensor | None = None) -> Any:
        """Returns what vLLM's norms do. Most backbones give the state in two parts, and get its sum back as well."""
        last_state = (hidden if residual is None else hidden + residual)[None]
        positions = self.positions[: len(hidden)]
        dtype = hidden.dtype
        rms = token_rms(last_state)
        proposal = last_state / rms
        if self.config.is_projected:
            proposal = self._projected_proposal(proposal, flat_context(self.config, positions), dtype)
        fixed_point = self.attractor(proposal, positions)
        output = self.norm(self._corrected_state(last_state, rms, proposal, dtype, fixed_point)[0])
        return output if residual is None else (output, last_state[0])


class GraftForVllm(nn.Module):
    """This is a graft with the methods that vLLM calls. `AttractorForVllm` documents them.

    Args:
        vllm_config: vLLM's settings, which hold the graft's configuration.
        prefix: The name of this module within a larger one, which vLLM passes to every model.

    Raises:
        ValueError: If vLLM's implementation of the backbone has no final norm of the name that the graft recorded.
    """

    def __init__(self, *, vllm_config: VllmConfig, prefix: str = "") -> None:
        super().__init__()
        config = vllm_config.model_config.hf_config
        self.config = config
        text_config = copy.deepcopy(config.get_text_config())
        text_config.tie_word_embeddings = config.tie_word_embeddings
        # vLLM reuses a compiled backbone whose configuration is the same, and ours is compiled into it.
        text_config.attractor_settings = config.to_json_string()
        self.backbone = init_vllm_registered_model(
            vllm_config, prefix=prefix, hf_config=text_config, architectures=[backbone_architecture(config)]
        )
        self._renamings = _renamings(config)
        self._norm_name = _find_final_norm(self.backbone, config)
        if is_solved(config):
            norm = _CorrectingNorm(config, vllm_config, self.backbone.get_submodule(self._norm_name))
            self.backbone.set_submodule(self._norm_name, norm)

    @property
    def _final_norm(self) -> Any:
        """This is the backbone's own norm if nothing is solved, and else the `_CorrectingNorm` around it."""
        return self.backbone.get_submodule(self._norm_name)

    def embed_input_ids(self, input_ids: Tensor) -> Tensor:
        """Returns the backbone's embeddings of the tokens `input_ids`."""
        return self.backbone.embed_input_ids(input_ids)

    def forward(
        self,
        input_ids: Tensor | None,
        positions: Tensor,
        intermediate_tensors: Any = None,
        inputs_embeds: Tensor | None = None,
    ) -> Tensor:
        """Runs one step of the backbone, and with it the solve."""
        if is_solved(self.config):
            self._final_norm.positions[: len(positions)] = positions
        return self.backbone(input_ids, positions, intermediate_tensors, inputs_embeds)

    def compute_logits(self, hidden_states: Tensor) -> Tensor | None:
        """Applies the backbone's output layer to `hidden_states`, with any scale and cap that it has."""
        return self.backbone.compute_logits(hidden_states)

    def load_weights(self, weights: Iterable[tuple[str, Tensor]]) -> set[str]:
        """Loads the final norm and the added parts from `weights`, and has the backbone load the rest."""
        norm_loader = WeightLoader(self._final_norm)
        # In a `_CorrectingNorm` the modules have their saved names. A bare norm is itself the module "norm".
        own_prefix = "model." if is_solved(self.config) else "model.norm."

        def backbone_weights() -> Iterator[tuple[str, Tensor]]:
            """Yields the backbone's weights under its own names, and loads ours on the way."""
            for name, weight in weights:
                if name.startswith(own_prefix) and not name.startswith("model.backbone."):
                    if is_needed(name, self.config):
                        norm_loader.load(name.removeprefix(own_prefix), weight)
                    continue
                for saved_prefix, prefix in self._renamings.items():
                    if name.startswith(saved_prefix):
                        yield prefix + name.removeprefix(saved_prefix), weight

        loaded = self.backbone.load_weights(backbone_weights())
        loaded |= {f"{self._norm_name}.{name}" for name in norm_loader.loaded}
        return {f"backbone.{name}" for name in loaded}


def _renamings(config: GraftConfig) -> dict[str, str]:
    """Maps the starts of a graft's saved names to those of the backbone's language model when it is saved alone.

    Names that start otherwise, such as those of an image encoder, have no place in that language model.
    """
    text_only = copy.deepcopy(config)
    text_only.backbone_config = config.get_text_config()
    with torch.device("meta"):
        causal_lm = new_causal_lm(text_only, trust_remote_code=False)
    names = {module: name for name, module in causal_lm.named_modules()}
    # In a multimodal backbone, the final norm's name shows where the language model is, as in "language_model.norm".
    is_multimodal = config.get_text_config() is not config.backbone_config
    language_model, dot, _ = str(config.backbone_norm).rpartition(".")
    saved_decoder = f"model.backbone.{language_model}{dot}" if is_multimodal else "model.backbone."
    return {
        saved_decoder: f"{names[text_decoder(causal_lm)]}.",
        "lm_head.": f"{names[causal_lm.get_output_embeddings()]}.",
    }


def _find_final_norm(backbone: nn.Module, config: GraftConfig) -> str:
    """Returns the name of the final norm in vLLM's backbone. It is called as in transformers, and is in no layer."""
    last_part = str(config.backbone_norm).rpartition(".")[2]
    names = [name for name, _ in backbone.named_modules() if name.endswith(f".{last_part}")]
    outside_layers = [name for name in names if not any(part.isdigit() for part in name.split("."))]
    if len(outside_layers) != 1:
        raise ValueError(
            f"vLLM's {type(backbone).__name__} has no final norm called {last_part!r}, before which the attractor "
            "would go. Serve this model with `attractor serve`."
        )
    return outside_layers[0]
