"""The Attractor language model: backbone, then solver, then the tied unembedding."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import GenerationConfig, GenerationMixin, PreTrainedModel
from transformers import initialization as init
from transformers.cache_utils import Cache, DynamicCache
from transformers.masking_utils import create_causal_mask
from transformers.modeling_utils import slice_logits_to_keep
from transformers.utils import can_return_tuple
from transformers.utils.deprecation import deprecate_kwarg

from .attractor import Attractor
from .configuration_attractor import AttractorConfig
from .configuration_solver import SOLVER_ARGUMENTS, did_you_mean
from .layers import AttractorLayer, BackboneLayer, Block, Positions, RMSNorm
from .loss import IGNORE_INDEX, summed_cross_entropy
from .outputs import AttractorCausalLMOutput, AttractorModelOutput, SolverReport
from .projection import project
from .solve_cache import check_cache
from .solver import Solution, SolverSettings, solve

# What a pipeline asks for unless the model names a length. A context no longer than this could never hold it.
_PIPELINE_NEW_TOKENS = 256


class AttractorPreTrainedModel(PreTrainedModel):
    config: AttractorConfig
    base_model_prefix = "model"
    supports_gradient_checkpointing = True
    _no_split_modules = ["BackboneLayer", "Attractor"]
    _skip_keys_device_placement = ["cache"]
    _supports_sdpa = True

    def __init__(self, config: AttractorConfig) -> None:
        config.check()  # `from_pretrained` sets its overrides after the configuration has checked itself
        super().__init__(config)

    def _init_weights(self, module: nn.Module) -> None:
        std = self.config.init_std
        if isinstance(module, RMSNorm):
            init.ones_(module.weight)
        elif isinstance(module, AttractorLayer):
            share = min(self.config.gate_init / self.config.gate_max, 1 - 1e-6)
            for gate in (module.attn_gate, module.mlp_gate):
                init.constant_(gate, math.log(share / (1 - share)))
        elif isinstance(module, nn.Linear) and hasattr(module, "output_scale"):
            init.normal_(module.weight, std=std * float(module.output_scale))  # type: ignore[arg-type]
        elif isinstance(module, nn.Linear | nn.Embedding):
            weight = module.weight
            if not weight.is_meta and not getattr(weight, "_is_hf_initialized", False):
                # QR has no half-precision kernel.
                matrix = torch.empty(weight.shape, dtype=torch.float32, device=weight.device)
                init.copy_(weight, nn.init.orthogonal_(matrix, gain=std * max(weight.shape) ** 0.5))


class AttractorModel(AttractorPreTrainedModel):
    """Maps tokens to the normalized equilibrium of the attractor."""

    def __init__(self, config: AttractorConfig) -> None:
        super().__init__(config)
        self.embed_tokens = nn.Embedding(config.vocab_size, config.hidden_size)
        self.layers = nn.ModuleList(BackboneLayer(config, index) for index in range(config.num_backbone_layers))
        self.attractor = Attractor(config) if config.num_attractor_layers else None
        self.norm = RMSNorm(config)
        self.gradient_checkpointing = False
        # transformers initializes custom models leaf by leaf, so the leaves must know their role.
        for block in self.modules():
            if isinstance(block, Block):
                scale = config.attractor_output_scale if isinstance(block, AttractorLayer) else 0.0
                block.self_attn.o_proj.output_scale = block.mlp.down_proj.output_scale = scale  # type: ignore[assignment]
        self.post_init()

    @can_return_tuple
    @deprecate_kwarg("past_key_values", "5.40.0", new_name="cache")
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        cache: Cache | None = None,
        inputs_embeds: Tensor | None = None,
        use_cache: bool | None = None,
        output_attentions: bool | None = None,
        output_hidden_states: bool | None = None,
        output_solver_trace: bool = False,
        solver: str | None = None,
        solver_tol: float | None = None,
        solver_max_iter: int | None = None,
        solver_min_iter: int | None = None,
        **kwargs: Any,
    ) -> AttractorModelOutput:
        """The `solver*` arguments override the configuration for this call.

        `hidden_states` are the embeddings, each backbone layer's output (the last is the proposal), and the
        normalized equilibrium. `attentions` are the backbone's, then the attractor's at the equilibrium.
        """
        _refuse_misplaced(kwargs, self.config)
        settings = self.config.solver_settings(solver, solver_tol, solver_max_iter, solver_min_iter)
        hidden = self._embed(input_ids, inputs_embeds)
        if self.config.output_hidden_states if output_hidden_states is None else output_hidden_states:
            hidden_states: list[Tensor] | None = []
        else:
            hidden_states = None
        attentions = self._attention_collector(output_attentions)

        slots = torch.arange(hidden.shape[1], device=hidden.device)[None]
        if cache is not None:
            slots = slots + cache.get_seq_length()
        mask = create_causal_mask(self.config, hidden, attention_mask, cache, position_ids)
        position_ids = slots if position_ids is None else position_ids
        self._check_context(position_ids, cache)
        positions = Positions.build(self.config, position_ids, mask, hidden.dtype)
        cache = self._prepare_cache(cache, use_cache, settings)

        for layer in self.layers:
            if hidden_states is not None:
                hidden_states.append(hidden)
            hidden = layer(hidden, positions=positions, cache=cache, attentions=attentions)
        proposal = hidden
        solution, penalty = self._refine(proposal, positions, slots, cache, settings, attentions, output_solver_trace)
        last_hidden_state = self.norm(solution.value)

        if hidden_states is not None:
            hidden_states += [last_hidden_state] if self.attractor is None else [proposal, last_hidden_state]
        equilibrium = solution.value.detach()
        moved = (equilibrium - proposal.detach().to(equilibrium.device)).norm(dim=-1)
        return AttractorModelOutput(
            last_hidden_state=last_hidden_state,
            cache=cache,
            hidden_states=None if hidden_states is None else tuple(hidden_states),
            attentions=None if attentions is None else tuple(attentions),
            solver_iterations=solution.iterations,
            solver_residual=solution.residual,
            solver_converged=solution.converged,
            solver_at_floor=solution.at_floor,
            solver_distance=moved / equilibrium.norm(dim=-1).clamp_min(1e-12),
            solver_iterates=solution.iterates,
            solver_iterate_residuals=solution.iterate_residuals,
            jacobian_penalty=penalty,
        )

    # How long the loop runs depends on the data, which a graph cannot hold. Compiled layers inside it stay compiled.
    @torch.compiler.disable
    def _refine(
        self,
        proposal: Tensor,
        positions: Positions,
        slots: Tensor,
        cache: Cache | None,
        settings: SolverSettings,
        attentions: list[Tensor] | None,
        trace: bool,
    ) -> tuple[Solution, Tensor | None]:
        if self.attractor is not None:
            return self.attractor(proposal, positions, slots, cache, settings, attentions, trace)
        nothing_to_solve = torch.zeros_like(slots, dtype=torch.bool, device=proposal.device)
        return solve(lambda y, _: y, proposal, SolverSettings(max_iter=0), real=nothing_to_solve, trace=trace), None

    def _embed(self, input_ids: Tensor | None, inputs_embeds: Tensor | None) -> Tensor:
        given = inputs_embeds if input_ids is None else input_ids
        if given is None or (input_ids is not None and inputs_embeds is not None):
            raise ValueError("Pass exactly one of input_ids and inputs_embeds.")
        if given.numel() == 0:
            raise ValueError("The input is empty. Pass a prompt of at least one token.")
        hidden = given if input_ids is None else self.embed_tokens(input_ids)
        if hidden.ndim != 3:
            raise ValueError(f"The input must start with (batch, length), but has shape {tuple(given.shape)}.")
        return hidden

    def _attention_collector(self, output_attentions: bool | None) -> list[Tensor] | None:
        if not (self.config.output_attentions if output_attentions is None else output_attentions):
            return None
        if self.config._attn_implementation != "eager":
            raise ValueError("Only eager attention returns its weights. Load with attn_implementation='eager'.")
        return []

    def _check_context(self, position_ids: Tensor, cache: Cache | None) -> None:
        context = self.config.max_position_embeddings
        length = position_ids.shape[1]
        num_keys = length if cache is None else cache.get_mask_sizes(length, 0)[0]
        # Padding and packing make rows longer than their positions. Reading those stalls the device, so it comes last.
        if num_keys > context and (needed := int(position_ids.max()) + 1) > context:
            raise ValueError(
                f"The sequence has reached {needed} tokens, past the model's context of {context} "
                "(max_position_embeddings). Shorten the input or lower max_new_tokens."
            )

    def _prepare_cache(self, cache: Cache | None, use_cache: bool | None, settings: SolverSettings) -> Cache | None:
        if self.gradient_checkpointing and self.training and torch.is_grad_enabled():
            if cache is not None:
                raise ValueError("Activation checkpointing cannot train through a cache. Drop one of the two.")
            return None
        if cache is None:
            wanted = self.config.use_cache and not self.training if use_cache is None else use_cache
            return DynamicCache(config=self.config) if wanted else None
        if self.attractor is not None and settings.max_iter:
            check_cache(cache, self.config.num_backbone_layers)
        return cache


def _refuse_misplaced(kwargs: dict[str, Any], config: AttractorConfig) -> None:
    """Trainers pass extra arguments that a model has to ignore. A solver setting must not vanish among them."""
    for name in kwargs:
        if name.startswith(("solver", "anderson", "adjoint", "phantom")) or name in ("gradient", "injection"):
            hint = f" Set it on the config: config.{name}." if hasattr(config, name) else ""
            raise TypeError(f"{name!r} is not an argument of this model.{hint or did_you_mean(name, SOLVER_ARGUMENTS)}")


class AttractorForCausalLM(AttractorPreTrainedModel, GenerationMixin):
    _tied_weights_keys = {"lm_head.weight": "model.embed_tokens.weight"}

    def __init__(self, config: AttractorConfig) -> None:
        super().__init__(config)
        self.model = AttractorModel(config)
        self.lm_head = nn.Linear(config.hidden_size, config.vocab_size, bias=False)
        # With this flag, loading drops the solver values that a user saved in generation_config.json.
        self.generation_config._from_model_config = False
        if config.max_position_embeddings <= _PIPELINE_NEW_TOKENS:
            self.generation_config.max_length = config.max_position_embeddings
        self.post_init()

    @can_return_tuple
    @deprecate_kwarg("past_key_values", "5.40.0", new_name="cache")
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        cache: Cache | None = None,
        inputs_embeds: Tensor | None = None,
        labels: Tensor | None = None,
        use_cache: bool | None = None,
        logits_to_keep: int | Tensor = 0,
        skip_logits: bool = False,
        solver: str | None = None,
        solver_tol: float | None = None,
        solver_max_iter: int | None = None,
        solver_min_iter: int | None = None,
        **kwargs: Any,
    ) -> AttractorCausalLMOutput:
        """Takes the arguments of `AttractorModel.forward` too.

        `labels` are shifted here; `shift_labels` are taken as they are. The loss is their sum divided by
        `num_items_in_batch`, or else their mean, and 0 if all are masked. With `skip_logits=True` it is computed
        in chunks and no logits are returned, which saves most of the memory of the output layer.
        """
        targets = kwargs.pop("shift_labels", None)
        num_items = kwargs.pop("num_items_in_batch", None)
        if targets is None and labels is not None:
            targets = F.pad(labels[..., 1:], (0, 1), value=IGNORE_INDEX)
        if skip_logits and targets is None:
            raise ValueError("skip_logits=True leaves only the loss, so it needs labels.")
        outputs = self.model(
            input_ids=input_ids,
            attention_mask=attention_mask,
            position_ids=position_ids,
            cache=cache,
            inputs_embeds=inputs_embeds,
            use_cache=use_cache,
            solver=solver,
            solver_tol=solver_tol,
            solver_max_iter=solver_max_iter,
            solver_min_iter=solver_min_iter,
            return_dict=True,
            **kwargs,
        )
        hidden = outputs.last_hidden_state
        logits = None if skip_logits else project(self.lm_head, slice_logits_to_keep(hidden, logits_to_keep))

        loss = None
        if targets is not None:
            targets = targets.to(hidden.device)
            counted = targets != IGNORE_INDEX
            loss = self._summed_loss(hidden, logits if isinstance(logits_to_keep, int) else None, targets)
            if outputs.jacobian_penalty is not None:
                loss = loss + self.config.jacobian_penalty * (outputs.jacobian_penalty * counted).sum()
            loss = loss / torch.as_tensor(counted.sum() if num_items is None else num_items).to(loss).clamp_min(1)

        return AttractorCausalLMOutput(
            loss=loss,
            logits=logits,
            cache=outputs.cache,
            hidden_states=outputs.hidden_states,
            attentions=outputs.attentions,
            **{field.name: getattr(outputs, field.name) for field in dataclasses.fields(SolverReport)},
        )

    def _summed_loss(self, hidden: Tensor, logits: Tensor | None, targets: Tensor) -> Tensor:
        if logits is None or logits.shape[:2] != targets.shape:
            # An adapter or a quantized head is more than its weight.
            if type(self.lm_head) is nn.Linear:
                return summed_cross_entropy(hidden, self.lm_head.weight, targets)
            logits = self.lm_head(hidden)
        logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
        return F.cross_entropy(logits.flatten(0, 1), targets.flatten(), ignore_index=IGNORE_INDEX, reduction="sum")

    def _prepare_generation_config(
        self, generation_config: GenerationConfig | None, **kwargs: Any
    ) -> tuple[GenerationConfig, dict[str, Any]]:
        """Hands on solver values from a `GenerationConfig`, which transformers would keep and never use."""
        generation_config, model_kwargs = super()._prepare_generation_config(generation_config, **kwargs)
        _refuse_misplaced({k: v for k, v in vars(generation_config).items() if k not in SOLVER_ARGUMENTS}, self.config)
        if generation_config.max_new_tokens and generation_config.max_length == self.config.max_position_embeddings:
            generation_config.max_length = None  # it was only the default, and is no conflict to warn about
        for name in SOLVER_ARGUMENTS:
            if model_kwargs.get(name) is None and (value := getattr(generation_config, name, None)) is not None:
                model_kwargs[name] = value
        return generation_config, model_kwargs
