"""Runs the solve as one operator, so that vLLM can compile all of a step around it.

A *solve* iterates the attractor from the backbone's output, the *proposal*, to a fixed point. With a tolerance, the
data decide how many iterations it takes, and no compiled graph can hold that. An operator is opaque to the compiler.
Without a tolerance the solve reads nothing back from the device, so a CUDA graph can capture it with the rest.

vLLM's flat batch is one packed row to the solver, and each request is a document in it. The solver keeps documents
apart, so a request's iterations and its result do not depend on the other requests.
"""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor
from vllm.compilation.breakable_cudagraph import eager_break_during_capture
from vllm.config import VllmConfig
from vllm.forward_context import get_forward_context
from vllm.utils.torch_utils import direct_register_custom_op
from vllm.v1.attention.backend import subclass_attention_backend

from ...attractor import Attractor
from ...configuration_attractor import AttractorConfig
from ...layers import at_least_float32
from ...solver import iterate, rounding_floor
from .layers import flat_context, use_vllm_parts

_OPERATOR = "attractor_solve"
# The operator takes only tensors, so it finds the attractor under this name among vLLM's uncompiled layers.
_LAYER_NAME = "attractor"


class PagedAttractor(Attractor):
    """This is the attractor on vLLM's paged cache. Its map is that of `Attractor`.

    Args:
        config: The model's configuration.
        vllm_config: vLLM's settings.
        first_slot: The number of attention layers in a pretrained backbone, if there is one.
    """

    def __init__(self, config: AttractorConfig, vllm_config: VllmConfig, first_slot: int = 0) -> None:
        super().__init__(config, range(config.num_backbone_layers, config.num_hidden_layers))
        use_vllm_parts(self.layers, vllm_config, config, first_slot)
        attention: Any = self.get_submodule("layers.0.self_attn.attn")
        self._first_attention = attention.layer_name
        attention.attn_backend = _with_request_starts(attention.attn_backend)
        self._settings = config.solver_settings()
        compilation = vllm_config.compilation_config
        compilation.static_forward_context[_LAYER_NAME] = self
        # vLLM cuts its graph at these operators, and captures the pieces between them. Attention has to be outside.
        if compilation.splitting_ops:
            compilation.splitting_ops.append(f"vllm::{_OPERATOR}")

    def forward(self, proposal: Tensor, positions: Tensor) -> Tensor:  # type: ignore[override]
        """Returns the fixed point, by way of the operator.

        Args:
            proposal: (1, tokens, hidden_size).
            positions: (tokens,). The position of each token in its request.

        Returns:
            The fixed point in float32, in the shape of `proposal`.
        """
        proposal = at_least_float32(proposal)
        fixed_point = torch.empty_like(proposal)
        torch.ops.vllm.attractor_solve(proposal, positions, fixed_point)
        return fixed_point

    def solve(self, proposal: Tensor, positions: Tensor) -> Tensor:
        """Does the work of the operator. The arguments and the result are those of `forward`."""
        settings = self._settings
        request_starts = self._request_starts()
        if request_starts is None:
            # vLLM is measuring the memory of a step. A solve needs the most once its window of iterates is full.
            request_starts = positions.new_tensor([0, len(positions)])
            settings = replace(settings, tol=0, max_iter=min(settings.max_iter, settings.window + 1))

        indices = torch.arange(len(positions), device=positions.device, dtype=request_starts.dtype)
        request_numbers = torch.searchsorted(request_starts, indices, right=True) - 1
        context = flat_context(self.config, positions)._replace(memo={})
        solution = iterate(
            partial(self.map, proposal=proposal, context=context),
            self.start(proposal),
            settings,
            is_token=(indices < request_starts[-1])[None],  # vLLM may pad the batch to the size of a CUDA graph.
            document_starts=request_starts[request_numbers].long()[None],
            floor=rounding_floor(self.dtype, proposal.device),
            probe=True,
        )
        return solution.value

    def _request_starts(self) -> Tensor | None:
        """Returns the index of each request's first token and then the total, or None if this step has no requests."""
        metadata = get_forward_context().attn_metadata
        if not metadata:
            return None
        return metadata[self._first_attention].request_starts


@cache
def _with_request_starts(backend: Any) -> Any:
    """Derives an attention backend whose description of a step says where each request starts. Not all of them do."""

    class Builder(backend.get_builder_cls()):  # type: ignore[misc]
        """Describes a step as the backend does, and adds `request_starts`."""

        def build(self, common_prefix_len: int, common_attn_metadata: Any, *args: Any, **kwargs: Any) -> Any:
            """Returns the description. The arguments are vLLM's."""
            metadata = super().build(common_prefix_len, common_attn_metadata, *args, **kwargs)
            metadata.request_starts = common_attn_metadata.query_start_loc
            return metadata

    return subclass_attention_backend("Attractor", backend, Builder)


@eager_break_during_capture
def _solve_into(proposal: Tensor, positions: Tensor, fixed_point: Tensor) -> None:
    """Solves, and writes the result into `fixed_point`. A captured graph needs to find that at a fixed address."""
    attractor = get_forward_context().no_compile_layers[_LAYER_NAME]
    fixed_point.copy_(attractor.solve(proposal, positions))


def _trace_solve(proposal: Tensor, positions: Tensor, fixed_point: Tensor) -> None:
    """Stands in for the operator while the compiler traces. There is no result whose shape it would have to give."""


direct_register_custom_op(_OPERATOR, _solve_into, mutates_args=["fixed_point"], fake_impl=_trace_solve)
