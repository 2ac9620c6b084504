"""The paper's language model in vLLM: our backbone proposes an embedding, and the attractor refines it.

It has the modules of `AttractorForCausalLM` under the same names, with vLLM's embeddings, matrices and attention.
"""

from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn
from vllm.compilation.decorators import support_torch_compile
from vllm.config import VllmConfig
from vllm.model_executor.layers.logits_processor import LogitsProcessor
from vllm.model_executor.layers.vocab_parallel_embedding import ParallelLMHead, VocabParallelEmbedding

from ...decoder import BackboneLayer
from ...layers import RMSNorm
from .checks import is_solved
from .layers import WeightLoader, flat_context, is_needed, use_vllm_parts
from .solve import PagedAttractor


@support_torch_compile(dynamic_arg_dims={"input_ids": 0, "positions": 0, "inputs_embeds": 0})
class _Decoder(nn.Module):
    """Maps a flat batch of tokens to their normalized fixed points. vLLM compiles this as one graph."""

    def __init__(self, *, vllm_config: VllmConfig, prefix: str = "") -> None:
        super().__init__()
        config = vllm_config.model_config.hf_config
        self.config = config
        self.embed_tokens = VocabParallelEmbedding(config.vocab_size, config.hidden_size)
        self.layers = nn.ModuleList(BackboneLayer(config, index) for index in range(config.num_backbone_layers))
        use_vllm_parts(self.layers, vllm_config, config)
        self.attractor = PagedAttractor(config, vllm_config) if is_solved(config) else None
        self.norm = RMSNorm(config)

    def forward(self, input_ids: Tensor | None, positions: Tensor, inputs_embeds: Tensor | None) -> Tensor:
        """Returns the input of the output layer, as (tokens, hidden_size)."""
        embeddings = self.embed_tokens(input_ids) if inputs_embeds is None else inputs_embeds
        hidden = embeddings[None]
        context = flat_context(self.config, positions)
        for layer in self.layers:
            hidden = layer(hidden, context)
        if self.attractor is not None:
            hidden = self.attractor(hidden, positions)
        return self.norm(hidden)[0]


class AttractorForVllm(nn.Module):
    """This is the paper's model with the methods that vLLM calls.

    Args:
        vllm_config: vLLM's settings, which hold the model's configuration.
        prefix: The name of this module within a larger one, which vLLM passes to every model.
    """

    def __init__(self, *, vllm_config: VllmConfig, prefix: str = "") -> None:
        super().__init__()
        config = vllm_config.model_config.hf_config
        self.config = config
        self.model = _Decoder(vllm_config=vllm_config, prefix=prefix)
        self.lm_head = ParallelLMHead(config.vocab_size, config.hidden_size)
        if config.tie_word_embeddings:
            self.lm_head = self.lm_head.tie_weights(self.model.embed_tokens)
        self.logits_processor = LogitsProcessor(config.vocab_size)

    def embed_input_ids(self, input_ids: Tensor) -> Tensor:
        """Returns the embeddings of the tokens `input_ids`, as (tokens, hidden_size)."""
        return self.model.embed_tokens(input_ids)

    def forward(
        self,
        input_ids: Tensor | None,
        positions: Tensor,
        intermediate_tensors: Any = None,
        inputs_embeds: Tensor | None = None,
    ) -> Tensor:
        """Runs one step of the engine.

        Args:
            input_ids: (tokens,). The new tokens of all requests, end to end.
            positions: (tokens,). The position of each token in its request.
            intermediate_tensors: This is for pipeline parallelism, which the model does not offer.
            inputs_embeds: (tokens, hidden_size). Embeddings to use in place of `input_ids`.

        Returns:
            (tokens, hidden_size). What `compute_logits` takes.
        """
        return self.model(input_ids, positions, inputs_embeds)

    def compute_logits(self, hidden_states: Tensor) -> Tensor | None:
        """Applies the output layer to some rows of what `forward` returned, which are given as `hidden_states`."""
        return self.logits_processor(self.lm_head, hidden_states)

    def load_weights(self, weights: Iterable[tuple[str, Tensor]]) -> set[str]:
        """Loads saved weights.

        Args:
            weights: Each weight's saved name and its values.

        Returns:
            The names of the parameters that were loaded, by which vLLM finds any that are missing.
        """
        loader = WeightLoader(self)
        for name, weight in weights:
            is_tied_copy = name == "lm_head.weight" and self.config.tie_word_embeddings
            if is_needed(name, self.config) and not is_tied_copy:
                loader.load(name, weight)
        return loader.loaded
