"""The Attractor language model: backbone, then solver, then the tied unembedding."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor, nn
from transformers import GenerationConfig
from transformers import initialization as init
from transformers.cache_utils import Cache
from transformers.utils import can_return_tuple
from transformers.utils.deprecation import deprecate_kwarg

from .attractor import Attractor, AttractorLayer
from .configuration_attractor import AttractorConfig
from .configuration_checked import SOLVER_PREFIXES, did_you_mean
from .configuration_solver import LANGUAGE_SOLVER_ARGUMENTS
from .decoder import Decoder, DecoderForCausalLM
from .gradients import residual_penalty
from .layers import BackboneLayer, Positions, RMSNorm
from .loss import IGNORE_INDEX
from .outputs import AttractorCausalLMOutput, AttractorModelOutput, SolverReport
from .solve_cache import check_cache
from .solver import Solution, SolverSettings, solve


class AttractorPreTrainedModel(Decoder):
    config: AttractorConfig
    _no_split_modules = ["BackboneLayer", "Attractor"]

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if isinstance(module, AttractorLayer):
            share = min(self.config.gate_init / self.config.gate_max, 1 - 1e-6)
            for gate in (module.attn_gate, module.mlp_gate):
                init.constant_(gate, math.log(share / (1 - share)))


class AttractorModel(AttractorPreTrainedModel):
    """Maps tokens to the normalized equilibrium of the attractor."""

    def __init__(self, config: AttractorConfig) -> None:
        super().__init__(config)
        self.embed_tokens = nn.Embedding(config.vocab_size, config.hidden_size)
        self.layers = nn.ModuleList(BackboneLayer(config, index) for index in range(config.num_backbone_layers))
        self.attractor = Attractor(config) if config.num_attractor_layers else None
        self.norm = RMSNorm(config)
        self.gradient_checkpointing = False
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
        solver_block_size: int | None = None,
        **kwargs: Any,
    ) -> AttractorModelOutput:
        """The `solver*` arguments override the configuration for this call.

        `hidden_states` are the embeddings, each backbone layer's output (the last is the proposal), and the
        normalized equilibrium. `attentions` are the backbone's, then the attractor's at the equilibrium.
        """
        _refuse_misplaced(kwargs, self.config)
        settings = self.config.solver_settings(solver, solver_tol, solver_max_iter, solver_min_iter)
        block_size = self.config.block_size(solver_block_size)
        hidden = self._embed(input_ids, inputs_embeds)
        hidden_states, attentions = self._collectors(output_hidden_states, output_attentions)
        positions, slots = self._place(hidden, attention_mask, position_ids, cache)
        if cache is not None and self.attractor is not None and settings.max_iter:
            check_cache(cache, self.config.num_backbone_layers, self.config.sliding_window is not None)
        if cache is not None and (forgotten := cache.get_mask_sizes(hidden.shape[1], 0)[1]):
            slots = slots - forgotten
        cache = self._prepare_cache(cache, use_cache)

        for layer in self.layers:
            if hidden_states is not None:
                hidden_states.append(hidden)
            hidden = layer(hidden, positions=positions, cache=cache, attentions=attentions)
        proposal = hidden
        solution, penalty = self._refine(
            proposal, positions, slots, cache, settings, attentions, output_solver_trace, block_size
        )
        last_hidden_state = self.norm(solution.value)

        if hidden_states is not None:
            hidden_states += [last_hidden_state] if self.attractor is None else [proposal, last_hidden_state]
        equilibrium = solution.value.detach()
        moved = (equilibrium - proposal.detach().to(equilibrium.device)).norm(dim=-1)
        trains_attractor = self.training and self.attractor is not None
        scores_proposal = trains_attractor and self.config.proposal_loss_weight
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
            adjoint_iterations=solution.adjoint_iterations,
            jacobian_penalty=penalty,
            proposal_state=self.norm(proposal) if scores_proposal else None,
            residual_penalty=residual_penalty(solution) if trains_attractor and self.config.residual_penalty else None,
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
        block_size: int,
    ) -> tuple[Solution, Tensor | None]:
        if self.attractor is not None:
            return self.attractor(proposal, positions, slots, cache, settings, attentions, trace, block_size)
        nothing_to_solve = torch.zeros_like(slots, dtype=torch.bool, device=proposal.device)
        return solve(lambda y, _: y, proposal, SolverSettings(max_iter=0), real=nothing_to_solve, trace=trace), None


def _refuse_misplaced(kwargs: dict[str, Any], config: AttractorConfig) -> None:
    """Trainers pass extra arguments that a model has to ignore. A solver setting must not vanish among them."""
    for name in kwargs:
        if name.startswith(SOLVER_PREFIXES) or name in ("gradient", "injection", "sliding_window"):
            hint = did_you_mean(name, LANGUAGE_SOLVER_ARGUMENTS)
            hint = f" Set it on the config: config.{name}." if hasattr(config, name) else hint
            raise TypeError(f"{name!r} is not an argument of this model.{hint}")


class AttractorForCausalLM(AttractorPreTrainedModel, DecoderForCausalLM):
    def __init__(self, config: AttractorConfig) -> None:
        super().__init__(config)
        self.model = AttractorModel(config)
        self.lm_head = nn.Linear(config.hidden_size, config.vocab_size, bias=False)
        # With this flag, loading drops the solver values that a user saved in generation_config.json.
        self.generation_config._from_model_config = False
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
        solver_block_size: int | None = None,
        **kwargs: Any,
    ) -> AttractorCausalLMOutput:
        """Takes the arguments of `AttractorModel.forward` too.

        `labels` are shifted here; `shift_labels` are taken as they are. The loss is their sum divided by
        `num_items_in_batch`, or else their mean, and 0 if all are masked. With `skip_logits=True` it is computed
        in chunks and no logits are returned, which saves most of the memory of the output layer.
        """
        targets, items = self._targets(labels, kwargs, skip_logits)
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
            solver_block_size=solver_block_size,
            return_dict=True,
            **kwargs,
        )
        logits, loss = self._decode(outputs.last_hidden_state, targets, items, logits_to_keep, skip_logits)
        auxiliary = None
        if targets is not None and (terms := self._auxiliary_terms(outputs, targets.to(loss.device))):
            auxiliary = sum(terms) / items.to(loss)
            loss = loss + auxiliary
        return AttractorCausalLMOutput(
            loss=loss,
            logits=logits,
            cache=outputs.cache,
            hidden_states=outputs.hidden_states,
            attentions=outputs.attentions,
            auxiliary_loss=auxiliary,
            **{field.name: getattr(outputs, field.name) for field in dataclasses.fields(SolverReport)},
        )

    def _auxiliary_terms(self, outputs: AttractorModelOutput, targets: Tensor) -> list[Tensor]:
        terms = []
        if outputs.jacobian_penalty is not None:
            terms.append(self.config.jacobian_penalty * (outputs.jacobian_penalty * (targets != IGNORE_INDEX)).sum())
        if outputs.residual_penalty is not None and outputs.solver_iterations is not None:
            # A label rests on the unlabelled tokens before it too. So each one carries the mean over its row's
            # tokens, up to the last label, which makes the sum independent of how rows are batched.
            labelled = targets != IGNORE_INDEX
            counted = (labelled.flip(1).cumsum(1).flip(1) > 0) & (outputs.solver_iterations > 0)
            means = torch.where(counted, outputs.residual_penalty, 0).sum(1) / counted.sum(1).clamp_min(1)
            terms.append(self.config.residual_penalty * (means * labelled.sum(1)).sum())
        if outputs.proposal_state is not None:
            terms.append(self.config.proposal_loss_weight * self._summed_loss(outputs.proposal_state, None, targets))
        return terms

    def _prepare_generation_config(
        self, generation_config: GenerationConfig | None, **kwargs: Any
    ) -> tuple[GenerationConfig, dict[str, Any]]:
        """Hands on solver values from a `GenerationConfig`, which transformers would keep and never use."""
        generation_config, model_kwargs = super()._prepare_generation_config(generation_config, **kwargs)
        _refuse_misplaced(
            {k: v for k, v in vars(generation_config).items() if k not in LANGUAGE_SOLVER_ARGUMENTS}, self.config
        )
        for name in LANGUAGE_SOLVER_ARGUMENTS:
            if model_kwargs.get(name) is None and (value := getattr(generation_config, name, None)) is not None:
                model_kwargs[name] = value
        return generation_config, model_kwargs
