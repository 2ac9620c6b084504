"""Matrix-product FLOPs of a forward and backward pass, from the iterations that were run."""

from typing import Any, NamedTuple

from torch import nn

from modeling_attractor import AttractorForGridReasoning, BaselineConfig
from modeling_attractor.attention import AttractorAttention
from modeling_attractor.attractor import Attractor
from modeling_attractor.configuration_common import SLIDING, DecoderConfig, SolverConfig
from modeling_attractor.grid_relaxation import RelaxationNetwork

from ..loop.description import matrices_of


class _Pass(NamedTuple):
    """The cost of one application of a map: its products with weights, and those inside attention."""

    weights: float
    attention: float

    @property
    def forward(self) -> float:
        return self.weights + self.attention

    @property
    def to_inputs(self) -> float:
        """A backward pass that needs no weight gradients."""
        return self.weights + 2 * self.attention

    @property
    def backward(self) -> float:
        return self.to_inputs + self.weights

    def extras(self, config: SolverConfig, adjoint_iterations: float) -> float:
        """The adjoint's passes, and the Jacobian penalty's: one forward, one back, and the gradient of both."""
        adjoint = {"neumann": 1, "implicit": adjoint_iterations}.get(config.gradient, 0) * self.to_inputs
        return adjoint + (self.forward + 3 * self.to_inputs + self.backward if config.jacobian_penalty else 0)


def _layer(config: DecoderConfig, length: int, layer_idx: int = 0) -> _Pass:
    """For one token. Attention counts its causal half, and with a window no more than that."""
    window = config.sliding_window if config.type_of_layers()[layer_idx] == SLIDING else None
    width, keys = config.hidden_size, min(length / 2, window or length)
    return _Pass(2 * (4 * width * width + 2 * width * (config.intermediate_size or 0)), 4 * keys * width)


def _matrix_weights(model: nn.Module) -> int:
    return sum(weight.numel() for weight in matrices_of(model))


def attractor_flops(
    attractor: Attractor, length: int, iterations: float, adjoint_iterations: float, reuses_last_pass: bool
) -> float:
    """For one token. A token that has stopped counts nothing, though a pass carries it along.

    Of a user's own block, this sees each `nn.Linear` and our attention.
    """
    config = attractor.config
    head = 6 * config.hidden_size * config.vocab_size
    backbone = sum(3 * _layer(config, length, index).forward for index in range(config.num_backbone_layers)) + head
    if not config.num_attractor_layers:
        return backbone
    solve = solve_flops(attractor, length, iterations, adjoint_iterations, reuses_last_pass)
    return backbone + solve + head * (config.proposal_loss_weight > 0)


def solve_flops(
    attractor: Attractor, length: int, iterations: float, adjoint_iterations: float, reuses_last_pass: bool
) -> float:
    config = attractor.config
    attending = [module.layer_idx for module in attractor.modules() if isinstance(module, AttractorAttention)]
    one = _Pass(2 * _matrix_weights(attractor), sum(_layer(config, length, index).attention for index in attending))
    if config.gradient == "unrolled":
        solve = iterations * (one.forward + one.backward)
    elif config.gradient == "truncated":
        recorded = min(iterations, config.truncated_steps)
        solve = (iterations + (0 if reuses_last_pass else recorded)) * one.forward + recorded * one.backward
    else:
        recorded = config.phantom_steps if config.gradient == "phantom" else 1
        solve = (iterations + recorded - reuses_last_pass) * one.forward + recorded * one.backward
    return solve + one.extras(config, adjoint_iterations)


def graft_flops(model: Any, length: int, early_exit: bool = False, scored_share: float = 1.0) -> float:
    """For one token, all but the solve. Every expert of a mixture counts, and a backbone's window does not."""
    config, text, backbone = model.config, model.config.get_text_config(), model.model.backbone
    tables = {module.weight for module in backbone.modules() if isinstance(module, nn.Embedding)}
    matrices = [weight for weight in backbone.parameters() if weight.ndim > 1 and weight not in tables]
    is_reached = any(weight.requires_grad for weight in matrices)
    attention = 2 * length * text.hidden_size * text.num_hidden_layers * (3 if is_reached else 1)
    body = sum(2 * weight.numel() * (1 + is_reached + weight.requires_grad) for weight in matrices) + attention
    head = (
        2
        * (weight := model.lm_head.weight).numel()
        * (2 + weight.requires_grad)
        * (1 + (config.proposal_loss_weight > 0))
    )
    once = sum(6 * _matrix_weights(part) for part in model.added_parts() if part is not model.model.attractor)
    body *= config.layers_read / text.num_hidden_layers if early_exit else 1
    return (
        body
        + scored_share * head
        + once
        + sum(3 * _layer(config, length, n).attention for n in range(config.num_prelude_layers))
    )


def baseline_flops(config: BaselineConfig, length: int, loops: float, backprop_loops: float) -> float:
    """For one token."""
    width, layer, first = config.hidden_size, _layer(config, length).forward, config.num_prelude_layers
    gate = 2 * config.value_gate_channels * config.num_attention_heads
    layers = [layer + gate * config.has_value_embedding(index) for index in range(config.num_distinct_layers)]
    core = sum(layers[first : first + config.num_core_layers])
    once = sum(layers) - core + 2 * width * config.vocab_size + (4 * width * width if core else 0)
    return 3 * once + (loops + 2 * backprop_loops) * core


def grid_flops(model: AttractorForGridReasoning, cells: int, calls: float) -> float:
    """For one puzzle in one supervision step. An implicit gradient's adjoint is counted at its cap."""
    config, network = model.config, model.attractor
    sites = 9 * cells if (config.network, config.puzzle) == ("local", "sudoku") else cells + config.prefix_positions
    if isinstance(network, RelaxationNetwork):  # its passes multiply no matrices
        return 6 * cells * _matrix_weights(network)
    # A mixer's own MLP runs once for each channel, where the others run once for each site.
    mixing = 3 * (config.mixer_intermediate_size or 0) * config.num_hidden_layers * (config.hidden_size - sites)
    weights = _matrix_weights(network.layers) + mixing
    attention = 4 * sites * config.hidden_size * config.num_hidden_layers * (config.network == "attention")
    call = _Pass(2 * sites * weights, sites * attention)
    calls_in_map = 2 if config.fixed_point == "joint" else 1
    passes = {"phantom": config.phantom_steps, "truncated": config.truncated_steps}.get(config.gradient, 1)
    recorded: float = calls_in_map * passes + (config.fixed_point == "latent")
    recorded = calls if config.gradient == "unrolled" else min(calls, recorded)
    extras = calls_in_map * call.extras(config, config.adjoint_max_iter)
    return (
        calls * call.forward
        + recorded * call.backward
        + extras
        + 6 * (sites - config.prefix_positions) * network.head.weight.numel()
    )
