"""Counts the floating-point operations (FLOPs) of training, from a model's shape and the iterations that it ran.

Only matrix products count. Multiplying by a matrix costs 2 FLOPs for each of its weights. The backward pass costs
that again for the gradient of the input, and again for the gradient of the matrix. So a trained layer that runs once
costs three times its forward pass, or 6 FLOPs for each weight.

The adjoint is the vector that implicit differentiation solves for in the backward pass. Each of its iterations is one
backward pass through the attractor, to its inputs only. An iteration of the solver is recorded if autograd keeps it for
the backward pass. A graft is an attractor on a pretrained backbone.

The head is the output layer, and the proposal is the backbone's output, from which the solve starts. The setting
`gradient` says how a fixed point is differentiated: "implicit" solves for the adjoint, "neumann" takes one iteration
towards it, and the others have none. A prelude is a group of layers that run once, before the iterated ones.
"""

from typing import Any, NamedTuple

from torch import nn

from modeling_attractor import AttractorForGridReasoning, BaselineConfig
from modeling_attractor.attention import AttractorAttention
from modeling_attractor.attractor import Attractor
from modeling_attractor.configuration_common import SLIDING_ATTENTION, DecoderConfig, SolverConfig
from modeling_attractor.grid_relaxation import RelaxationNetwork

from ..loop.description import matrices_of

_SUDOKU_DIGITS = 9


class _Cost(NamedTuple):
    """The FLOPs of applying a layer or a network once.

    Attributes:
        weights: The forward FLOPs of its products with weights.
        attention: The forward FLOPs of the products inside attention, both of whose factors need a gradient.
    """

    weights: float
    attention: float

    @property
    def forward(self) -> float:
        """The cost of the forward pass."""
        return self.weights + self.attention

    @property
    def backward_to_inputs(self) -> float:
        """The cost of a backward pass that needs no gradients of weights."""
        return self.weights + 2 * self.attention

    @property
    def backward(self) -> float:
        """The cost of a full backward pass."""
        return self.backward_to_inputs + self.weights


def attractor_flops(
    attractor: Attractor, length: int, iterations: float, adjoint_iterations: float, reuses_last_iteration: bool
) -> float:
    """Counts the training FLOPs of an Attractor language model, for one token.

    Args:
        attractor: The model's attractor, which may be on the meta device. Its `config` describes the whole model.
        length: The number of tokens in a row.
        iterations: The mean number of solver iterations.
        adjoint_iterations: The mean number of iterations of an implicit gradient's adjoint.
        reuses_last_iteration: As for `solve_flops`.

    Returns:
        The FLOPs of the backbone, the head and the solve, forward and backward.
    """
    config = attractor.config
    head = 6 * config.hidden_size * config.vocab_size
    backbone = sum(3 * _layer_cost(config, length, index).forward for index in range(config.num_backbone_layers))
    if not config.num_attractor_layers:
        return backbone + head
    solve = solve_flops(attractor, length, iterations, adjoint_iterations, reuses_last_iteration)
    # A loss on the backbone's proposal runs the head a second time.
    proposal_head = head if config.proposal_loss_weight > 0 else 0
    return backbone + head + solve + proposal_head


def solve_flops(
    attractor: Attractor, length: int, iterations: float, adjoint_iterations: float, reuses_last_iteration: bool
) -> float:
    """Counts the FLOPs of finding one token's fixed point and of its gradient.

    A token that has stopped counts nothing, although later iterations carry it along. In a user's own block, this
    sees each `nn.Linear` and our attention.

    The backward pass goes through the iterations that are *recorded* with a graph. The gradient "unrolled" records all
    of them, "truncated" the last few, "phantom" a few damped steps from the fixed point, and the others just one.

    Args:
        attractor: The attractor, which may be on the meta device.
        length: The number of tokens in a row.
        iterations: The mean number of solver iterations.
        adjoint_iterations: The mean number of iterations of an implicit gradient's adjoint.
        reuses_last_iteration: Whether the solver knows in advance which iterations are its last, as it does with a
            tolerance of 0. It then records them for the gradient as it goes. That saves running all of them again for
            "truncated", and one of them for the other gradients.

    Returns:
        The FLOPs, forward and backward.
    """
    config = attractor.config
    attention_layers = [module for module in attractor.modules() if isinstance(module, AttractorAttention)]
    attention = sum(_layer_cost(config, length, layer.layer_idx).attention for layer in attention_layers)
    iteration = _Cost(2 * _matrix_weights(attractor), attention)

    if config.gradient == "unrolled":
        solve = iterations * (iteration.forward + iteration.backward)
    else:
        if config.gradient == "truncated":
            recorded = min(iterations, config.truncated_steps)
            forward_count = iterations if reuses_last_iteration else iterations + recorded
        else:
            recorded = config.phantom_steps if config.gradient == "phantom" else 1
            forward_count = iterations + recorded - 1 if reuses_last_iteration else iterations + recorded
        solve = forward_count * iteration.forward + recorded * iteration.backward
    return solve + _adjoint_and_penalty_flops(iteration, config, adjoint_iterations)


def graft_flops(model: Any, length: int, early_exit: bool = False, scored_share: float = 1.0) -> float:
    """Counts the training FLOPs of an attractor on a pretrained backbone, for one token and without the solve.

    Every expert of a mixture counts, and a sliding window in the backbone saves nothing.

    Args:
        model: The model, which may be on the meta device. Its `requires_grad` flags say what is trained.
        length: The number of tokens in a row.
        early_exit: Whether the backbone runs only as far as the attractor reads it.
        scored_share: The share of the tokens for which the head runs.

    Returns:
        The FLOPs of the backbone, the head and the added parts that run once, forward and backward.
    """
    config = model.config
    backbone = _pretrained_backbone_flops(model, length)
    if early_exit:
        # `layers_read` is the depth of the last backbone layer whose output the attractor reads.
        backbone *= config.layers_read / config.get_text_config().num_hidden_layers

    head_weight = model.lm_head.weight
    # The head takes one product forward and one back to its input, and a third for its weights if they are trained.
    head_products = 3 if head_weight.requires_grad else 2
    # A loss on the backbone's proposal runs the head a second time.
    head_runs = 2 if config.proposal_loss_weight > 0 else 1
    head = 2 * head_weight.numel() * head_products * head_runs

    parts_run_once = [part for part in model.added_parts() if part is not model.model.attractor]
    added_matrices = sum(6 * _matrix_weights(part) for part in parts_run_once)
    prelude_layers = range(config.num_prelude_layers)
    prelude_attention = sum(3 * _layer_cost(config, length, index).attention for index in prelude_layers)
    return backbone + scored_share * head + added_matrices + prelude_attention


def step_attractor_flops(attractor: Any, row_tokens: float, row_elements: float) -> float:
    """Counts the training FLOPs of a steps model's attractor, for one token of text. Its backbone does not run.

    The heads, and the projection of each different token's embedding, are left out. They are about a tenth of the rest.

    Args:
        attractor: The attractor.
        row_tokens: The number of tokens of text in a row.
        row_elements: The number of tokens in a row's text and its steps together.

    Returns:
        The FLOPs of the forward and the backward pass, with what attention's masks hide.
    """
    config = attractor.config
    if config.reads_steps:
        read = row_elements
        recalled = row_elements - row_tokens
        slot_head = 0.0
    else:
        read = row_tokens
        recalled = row_tokens
        slot_head = _matrix_weights(attractor.slot_head) * row_elements
    # Each of the two attentions has two products, with a weight for each channel and key.
    attention = 2 * config.hidden_size * (read + recalled) * config.num_attractor_layers
    return 6 * (read * (_matrix_weights(attractor.layers) + attention) + slot_head) / row_tokens


def _pretrained_backbone_flops(model: Any, length: int) -> float:
    """Counts all layers of a graft's backbone for one token. No backward pass enters a backbone that is frozen."""
    backbone = model.model.backbone
    embeddings = {module.weight for module in backbone.modules() if isinstance(module, nn.Embedding)}
    matrices = [weight for weight in backbone.parameters() if weight.ndim > 1 and weight not in embeddings]
    has_backward = any(weight.requires_grad for weight in matrices)

    matrix_flops = 0
    for weight in matrices:
        # A matrix takes one product forward, one back to its input if there is a backward pass, and one more if it is
        # trained.
        products = 2 if has_backward else 1
        if weight.requires_grad:
            products += 1
        matrix_flops += 2 * weight.numel() * products
    backbone_config = model.config.get_text_config()
    # Attention has two products, at 2 FLOPs for each channel and key, and a token attends to half a row on average.
    attention = 2 * length * backbone_config.hidden_size * backbone_config.num_hidden_layers
    return matrix_flops + (3 * attention if has_backward else attention)


def baseline_flops(config: BaselineConfig, length: int, loops: float, backprop_loops: float) -> float:
    """Counts the training FLOPs of a plain or a looped Transformer, for one token.

    Args:
        config: The model's configuration.
        length: The number of tokens in a row.
        loops: The mean number of times that the core, which is the looped layers, ran.
        backprop_loops: The mean number of those loops that the gradient went through.

    Returns:
        The FLOPs, forward and backward.
    """
    width = config.hidden_size
    plain_layer = _layer_cost(config, length).forward
    # Some layers add an embedding of the token to attention's values, through a small gate for each head.
    value_gate = 2 * config.value_gate_channels * config.num_attention_heads
    layers = [
        plain_layer + value_gate if config.has_value_embedding(index) else plain_layer
        for index in range(config.num_distinct_layers)
    ]
    core_start = config.num_prelude_layers
    core = sum(layers[core_start : core_start + config.num_core_layers])
    head = 2 * width * config.vocab_size
    # A looped core has two square matrices around it, which run once.
    core_projections = 4 * width * width if core else 0
    run_once = sum(layers) - core + head + core_projections
    # Every loop costs a forward pass, and one that the gradient goes through costs twice that again.
    return 3 * run_once + (loops + 2 * backprop_loops) * core


def grid_flops(model: AttractorForGridReasoning, cells: int, calls: float) -> float:
    """Counts the training FLOPs of one puzzle in one supervision step, which is one forward and backward pass.

    The adjoint of an implicit gradient is counted at its cap. If a separate network updates the answer, its calls are
    counted at the cost of the latent's network, which is exact only if the two are equally deep.

    A puzzle model iterates one network over the cells of a Sudoku or a maze. Some networks have `prefix_positions`,
    which are learned inputs before the cells, and which the head skips.

    Args:
        model: The puzzle model.
        cells: The number of cells in a puzzle.
        calls: The mean number of times that the network was applied, which a step logs as `solver_iterations`.

    Returns:
        The FLOPs, forward and backward.
    """
    config = model.config
    network = model.attractor
    if isinstance(network, RelaxationNetwork):  # Its iterations multiply no matrices.
        return 6 * cells * _matrix_weights(network)

    # A local network looks only at related cells, without attention. For Sudoku it has a position for each digit too.
    has_digit_positions = config.network == "local" and config.puzzle == "sudoku"
    positions = _SUDOKU_DIGITS * cells if has_digit_positions else cells + config.prefix_positions
    call = _grid_network_cost(model, positions)

    # A grid model has two states, a scratch *latent* and the *answer*. A "joint" solve updates both in every iteration,
    # which takes two calls of the network. A "latent" solve iterates the latent alone.
    calls_per_iteration = 2 if config.fixed_point == "joint" else 1
    recorded_by_gradient = {"phantom": config.phantom_steps, "truncated": config.truncated_steps}
    recorded_calls: float = calls_per_iteration * recorded_by_gradient.get(config.gradient, 1)
    if config.fixed_point == "latent":
        recorded_calls += 1  # The answer is updated once, after the latent's solve.
    recorded_calls = calls if config.gradient == "unrolled" else min(calls, recorded_calls)

    adjoint_and_penalty = calls_per_iteration * _adjoint_and_penalty_flops(call, config, config.adjoint_max_iter)
    head = 6 * (positions - config.prefix_positions) * network.head.weight.numel()
    return calls * call.forward + recorded_calls * call.backward + adjoint_and_penalty + head


def _grid_network_cost(model: AttractorForGridReasoning, positions: int) -> _Cost:
    """Counts one application of a puzzle model's network to all positions of a puzzle.

    A mixer is a network that has an MLP across the positions in the place of attention.
    """
    config = model.config
    # Most matrices run once for each position. The three of a mixer's MLP across positions run once for each channel.
    mixer_width = config.mixer_intermediate_size or 0
    mixer_correction = 3 * mixer_width * config.num_hidden_layers * (config.hidden_size - positions)
    weights = _matrix_weights(model.attractor.get_submodule("layers")) + mixer_correction
    attention = 4 * positions * config.hidden_size * config.num_hidden_layers if config.network == "attention" else 0
    return _Cost(2 * positions * weights, positions * attention)


def _layer_cost(config: DecoderConfig, length: int, layer_idx: int = 0) -> _Cost:
    """Counts one of our own Transformer layers for one token, which attends to half a row or to its window."""
    window = config.sliding_window if config.type_of_layers()[layer_idx] == SLIDING_ATTENTION else None
    keys = min(length / 2, window or length)
    width = config.hidden_size
    # These are the projections to queries, keys, values and output.
    attention_weights = 4 * width * width
    mlp_weights = 2 * width * (config.intermediate_size or 0)
    return _Cost(2 * (attention_weights + mlp_weights), 4 * keys * width)


def _adjoint_and_penalty_flops(iteration: _Cost, config: SolverConfig, adjoint_iterations: float) -> float:
    """Counts the adjoint of a Neumann or an implicit gradient, and the Jacobian penalty.

    `iteration` is the cost of one iteration. The penalty is an optional loss on the norm of that iteration's Jacobian.
    """
    products_by_gradient = {"neumann": 1, "implicit": adjoint_iterations}
    adjoint = products_by_gradient.get(config.gradient, 0) * iteration.backward_to_inputs
    if not config.jacobian_penalty:
        return adjoint
    # The penalty takes one forward pass and one back to the inputs, and then the gradient of both.
    return adjoint + (iteration.forward + 3 * iteration.backward_to_inputs + iteration.backward)


def _matrix_weights(module: nn.Module) -> int:
    """Counts the weights in the matrices of a module, without its embeddings."""
    return sum(weight.numel() for weight in matrices_of(module))
