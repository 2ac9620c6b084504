"""The attractor, which refines the backbone's proposal c to the fixed point y* of a learned map F.

    F(y) = layers(y + c) - y = c + Δ(y + c)       Δ is the sum of the layers' gated branches
    y₀ = c                                        the solve starts from the proposal
    y* = F(y*)                                    the equilibrium, which the model decodes

In the paper, c is ỹ₀ and F(y) is T_θa(y, ỹ₀). The paper's text leaves out the "- y", which its code has. Without it, a
residual layer has no useful fixed point.

The *backbone* is the Transformer that runs once before the attractor. A *solve* applies F to a *point* y, the current
guess, until the *residual* ‖F(y) - y‖ / ‖y‖ is small. One application is an *iteration*. A layer's two *branches* are
its attention and its MLP.

`Attractor.map` is F, and is made of `AttractorLayer`s. `Attractor.forward` binds F to one input as a
`_FixedPointProblem`, and hands that to the solver's loop, `iterate`. Only a call with gradients goes through `solve`
in `gradients.py`. Only a call with a key-value cache, or one that solves its tokens in *blocks* of `block_size`
consecutive tokens, goes through `cache.py`.

"A user's block" is something else: a class that replaces `AttractorLayer`, by way of `register_block`.
"""

import math
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from transformers import initialization as init

from .attention import Context, accepts_dense_masks
from .cache import SolveCache, plan_blocks, solve_in_blocks
from .causality import check_causal
from .configuration_attractor import AttractorConfig
from .decoder import PreNormLayer
from .extensions import BLOCKS
from .gradients import DropoutState, jacobian_penalty, solve
from .layers import MLP_SCALE, at_least_float32
from .solver import SOLVERS, Solution, SolverChoice, SolverSettings, iterate, rounding_floor

# A sigmoid never reaches 1, so a gate that should start at its maximum starts at this share of it.
_MAX_INITIAL_GATE_SHARE = 1 - 1e-6
_ONE_ITERATION = SolverSettings(tol=0, max_iter=1)


class AttractorLayer(PreNormLayer):
    """This Transformer layer gates its two branches channel by channel, which helps the map to contract.

    Each branch is multiplied by `gate_max · sigmoid(gate)`. To change the layer, subclass it or write a module with the
    same arguments for its constructor and its `forward`, and name that with `register_block`.

    Args:
        config: The model's configuration.
        layer_idx: The layer's index among all layers of the model, which is also its index in the cache.
    """

    def __init__(self, config: AttractorConfig, layer_idx: int) -> None:
        super().__init__(config, layer_idx, config.attractor_output_scale)
        self.gate_init = config.gate_init
        self.gate_max = config.gate_max
        self.attn_gate = nn.Parameter(torch.zeros(config.hidden_size))
        self.mlp_gate = nn.Parameter(torch.zeros(config.hidden_size))

    def reset_parameters(self) -> None:
        """Sets both gates so that they scale their branches by `gate_init`."""
        share = min(self.gate_init / self.gate_max, _MAX_INITIAL_GATE_SHARE)
        logit = math.log(share / (1 - share))
        init.constant_(self.attn_gate, logit)
        init.constant_(self.mlp_gate, logit)

    def forward(self, hidden: Tensor, context: Context) -> Tensor:
        """Adds the gated attention and the gated MLP to the input.

        Args:
            hidden: (batch, length, hidden_size), in float32 or wider.
            context: The positions, the masks and the cache, which attention needs.

        Returns:
            The input plus both branches, in the shape and the type of the input.
        """
        # For a decoded token, the sigmoids are computed once and shared by all iterations.
        memo = {} if context.memo is None else context.memo
        if self not in memo:
            memo[self] = [gate.to(hidden.dtype).sigmoid() for gate in (self.attn_gate, self.mlp_gate)]
        attention_gate, mlp_gate = memo[self]

        attention_output = self.self_attn(self.input_layernorm(hidden), context)
        hidden = hidden.addcmul(attention_output, attention_gate, value=self.gate_max)
        mlp_output = self.mlp(self.post_attention_layernorm(hidden))
        # `MLP_SCALE` halves the MLP's output, as in the backbone's layers.
        return hidden.addcmul(mlp_output, mlp_gate, value=MLP_SCALE * self.gate_max)


class Attractor(nn.Module):
    """The attractor refines a proposal to its equilibrium. It does not know which backbone made the proposal.

    One call of this module is a whole solve. So FSDP gathers its weights once, however many iterations each process
    takes.

    Args:
        config: The model's configuration.
        layer_indices: The indices of the attractor's layers among all layers of the model, and so in the cache.
    """

    def __init__(self, config: AttractorConfig, layer_indices: range) -> None:
        super().__init__()
        self.config = config
        self.layer_indices = layer_indices
        if config.injection == "concat":
            self.inject_proj = nn.Linear(2 * config.hidden_size, config.hidden_size, bias=False)
        layer_class = BLOCKS[config.attractor_block] if config.attractor_block else AttractorLayer
        self.layers = nn.ModuleList(layer_class(config, index) for index in layer_indices)
        self._solvers_checked_causal: list[SolverChoice] = []

    @property
    def dtype(self) -> torch.dtype:
        """This is the type of the first floating-point weight in the layers, or float32 if they have none."""
        # In the replicas that `nn.DataParallel` makes, weights are plain attributes and not parameters.
        attributes = (getattr(module, "weight", None) for module in self.layers.modules())
        for weight in chain(self.layers.parameters(), attributes):
            if isinstance(weight, Tensor) and weight.is_floating_point():
                return weight.dtype
        return torch.float32

    def map(self, point: Tensor, proposal: Tensor, context: Context) -> Tensor:
        """Applies the map F once. The configuration's `injection` says how the proposal enters it.

            "add"       F(y) = c + Δ(y + c)
            "concat"    F(y) = c + Δ(W [y; c])
            "none"      F(y) = y + Δ(y)

        Args:
            point: (batch, length, hidden_size). The point y.
            proposal: The proposal c, in the same shape.
            context: The positions, the masks and the cache.

        Returns:
            F(y), in the same shape.
        """
        layer_input = self._inject(point, proposal)
        hidden = layer_input
        for layer in self.layers:
            hidden = layer(hidden, context)
        hidden = hidden.to(point.device)

        # The layers are residual, so `hidden` is their input plus Δ.
        if self.config.injection == "add":
            return hidden - point
        if self.config.injection == "concat":
            return proposal + (hidden - layer_input)
        return hidden

    def forward(
        self, proposal: Tensor, context: Context, settings: SolverSettings, block_size: int = 0, trace: bool = False
    ) -> Solution:
        """Solves y = F(y) for this proposal. A decoded token is an input of length 1, and is solved like any other.

        Args:
            proposal: (batch, length, hidden_size). The proposal c.
            context: The positions, the masks and the cache. The cache gains the keys and values of the equilibrium.
            settings: The solver, its tolerance and its limits.
            block_size: How many tokens to solve at a time. With 0, all are solved at once.
            trace: Whether to return every iterate and its residual.

        Returns:
            The solution, whose `value` is the equilibrium y*.

        Raises:
            ValueError: In training, if a user's block or solver is not causal, or if `jacobian_penalty` is set and
                the attention kernel has no second derivative.
        """
        proposal = at_least_float32(proposal)
        if settings.max_iter == 0:
            # The attractor's layers of the cache stay empty now, so only the first layer's mask is sure to fit.
            return unrefined(proposal, context.mask(0).is_token(), trace)
        is_training = self.training and torch.is_grad_enabled()
        if is_training and not torch.compiler.is_compiling():
            self._check_extensions_are_causal(settings, proposal.device)

        problem = _FixedPointProblem(self, proposal, context, block_size, trace)
        start = self.start(proposal)
        if torch.is_grad_enabled():
            solution = problem.solve_with_gradient(start, settings)
        else:
            solution = problem.find_fixed_point(start, settings)

        if context.attentions is not None:
            # One more iteration collects the attention weights at the equilibrium.
            problem.apply_map(solution.point, proposal, problem.context._replace(attentions=context.attentions))
        if is_training and self.config.jacobian_penalty:
            if not accepts_dense_masks(self.config):
                raise ValueError("jacobian_penalty needs second derivatives. Load with attn_implementation='sdpa'.")
            penalty = jacobian_penalty(problem.fn, solution.point, problem.is_token)
            solution = solution._replace(jacobian_penalty=penalty)
        return solution

    def _inject(self, point: Tensor, proposal: Tensor) -> Tensor:
        """Combines the point and the proposal into the input of the first layer."""
        if self.config.injection == "add":
            return point + proposal
        if self.config.injection == "concat":
            return self.inject_proj(torch.cat([point, proposal], dim=-1).to(self.dtype)).to(point)
        if self.config.gradient in ("unrolled", "truncated"):
            return point
        # The proposal is only the start here, and the other gradient modes never go back to the start. This term is 0,
        # and passes the point's gradient on to the proposal, so that the backbone learns.
        return point + (proposal - proposal.detach())

    def start(self, proposal: Tensor) -> Tensor:
        """Returns the first point of the solve for `proposal`, as the configuration's `solver_init` says."""
        if self.config.solver_init == "zero":
            return torch.zeros_like(proposal)
        if self.config.solver_init == "gaussian":
            return torch.randn_like(proposal) * self.config.init_std
        return proposal

    def _check_extensions_are_causal(self, settings: SolverSettings, device: torch.device) -> None:
        """Checks a user's own block or solver for leaks from later tokens, before its first training step.

        A leak would let the model copy the token that it should predict. The check runs small solves, so it is made
        only once for each solver, and never where both the layer and the solver are built in.
        """
        has_built_in_solver = isinstance(settings.method, str) and settings.method in SOLVERS.built_in
        if has_built_in_solver and not self.config.attractor_block:
            return
        if settings.method not in self._solvers_checked_causal:
            check_causal(Attractor, self.config, self.layer_indices, settings, device)
            self._solvers_checked_causal.append(settings.method)


def unrefined(proposal: Tensor, is_token: Tensor | None, trace: bool) -> Solution:
    """Makes the solution of a solve with no iterations, so that a model can decode its proposal as it is.

    Args:
        proposal: (batch, length, hidden_size).
        is_token: (batch or 1, length or 1). Where it is False, the solution reports that nothing was left to solve.
        trace: Whether to return the trace, which holds the proposal alone.

    Returns:
        A solution whose value is the proposal.
    """
    return iterate(lambda point: point, proposal, SolverSettings(max_iter=0), is_token=is_token, trace=trace)


class _FixedPointProblem:
    """Binds the attractor's map to one proposal and one context, for the length of one solve.

    In the plain case, `fn` is `Attractor.map` and `find_fixed_point` is `iterate`. Three things can be added to that:

    - With a key-value cache, every iteration overwrites the new tokens' keys and values, and the last ones stay.
    - With blocks, the tokens are solved a block at a time, each block on the finished keys and values of those before.
    - In training mode, every iteration gets the same dropout masks.

    Args:
        attractor: The module whose `map` is solved.
        proposal: (batch, length, hidden_size). The proposal c.
        context: The positions, the masks and the cache of the call.
        block_size: How many tokens to solve at a time, or 0 for all at once.
        trace: Whether to return every iterate and its residual.
    """

    def __init__(self, attractor: Attractor, proposal: Tensor, context: Context, block_size: int, trace: bool) -> None:
        self.attractor = attractor
        self.proposal = proposal
        self.is_token, self.document_starts = context.documents()
        # These go to `iterate`. Below `floor`, a token stops once rounding errors keep it from making progress. `probe`
        # lets a solve that is stuck above the floor call the map twice more, to measure its noise.
        self.options: dict[str, Any] = {
            "is_token": self.is_token,
            "document_starts": self.document_starts,
            "floor": rounding_floor(attractor.dtype, proposal.device),
            "probe": True,
            "trace": trace,
        }

        length = proposal.shape[1]
        has_blocks = 0 < block_size < length
        self.blocks = plan_blocks(block_size, context, self.is_token, self.document_starts) if has_blocks else []
        has_cache = context.cache is not None
        # This stands in for the model's cache, so that each iteration overwrites the keys and values of the last.
        self.solve_cache = SolveCache(attractor.config, context) if has_cache or self.blocks else None
        self.dropout_state = self._new_dropout_state()

        is_decoding = length == 1 and not torch.is_grad_enabled()
        self.context = context._replace(
            cache=self.solve_cache if has_cache else None, attentions=None, memo={} if is_decoding else None
        )

    def fn(self, point: Tensor) -> Tensor:
        """Returns F(point) for all tokens."""
        if self.blocks and self.dropout_state is not None and self.dropout_state.was_used:
            # The solve drew its dropout masks block by block, so only going block by block gives the same map.
            return self.find_fixed_point(point, _ONE_ITERATION).value
        return self.apply_map(point, self.proposal, self.context)

    def apply_map(self, point: Tensor, proposal: Tensor, context: Context) -> Tensor:
        """Calls `Attractor.map` with this solve's dropout masks."""
        if self.dropout_state is None:
            return self.attractor.map(point, proposal, context)
        return self.dropout_state(self.attractor.map, point, proposal, context)

    def find_fixed_point(self, start: Tensor, settings: SolverSettings, look_back: int = 0) -> Solution:
        """Runs the forward solve from the point `start`, and leaves its keys and values in the cache.

        With `look_back` above 0, the solution also has each token's point of that many iterations before its end. The
        "truncated" gradient runs those iterations again from there.
        """
        options: dict[str, Any] = self.options | {"look_back": look_back}
        if self.blocks:
            assert self.solve_cache is not None
            solution = solve_in_blocks(
                self.apply_map, start, settings, self.blocks, self.proposal, self.solve_cache, options
            )
        else:
            solution = iterate(self.fn, start, settings, **options)
        if self.solve_cache is not None:
            # This comes before the iterations that the gradient adds, so that those leave nothing in the cache.
            self.solve_cache.commit(self.attractor.layer_indices, self.proposal)
        return solution

    def solve_with_gradient(self, start: Tensor, settings: SolverSettings) -> Solution:
        """Runs the forward solve, and gives its value the gradient that the configuration names."""
        gradient = self.attractor.config.gradient_settings()
        # In the plain case `solve` runs `iterate` by itself, which can spare it from repeating the last iterations.
        find_fixed_point = None if self.solve_cache is None else self.find_fixed_point
        return solve(self.fn, start, settings, gradient, find_fixed_point, **self.options)

    def _new_dropout_state(self) -> DropoutState | None:
        """Returns a dropout state if any module of the attractor is in training mode, and so may have dropout.

        The state makes every iteration draw the same random numbers. With new masks each time, the map would keep
        changing, and would have no fixed point.
        """
        if torch.compiler.is_compiling() or not any(module.training for module in self.attractor.modules()):
            return None
        devices = {weight.device for weight in self.attractor.parameters()}
        return DropoutState(devices | {self.proposal.device})
