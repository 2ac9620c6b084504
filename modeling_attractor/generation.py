"""What the language models add to transformers' `generate`.

`DecoderGenerationMixin` is for all of them. It stops at the end of the context, and connects continuous batching.
`SolverGenerationMixin` is for models with an attractor. It passes on the solver's arguments, reports on the solve
behind each new token, and drafts tokens for assisted generation.

An *attractor* is a few layers, the map F, that a *solve* iterates until their output y stops changing. The *solver's
arguments* are the settings of that solve which one call can override, such as `solver_tol` and `solver_max_iter`.

transformers has no public way to do these things. The four private methods that are overridden here are those that it
leaves to subclasses, and nothing here calls one of them except through `super`.
"""

import warnings
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import Any

import torch
from torch import Tensor
from transformers import GenerationConfig, GenerationMixin
from transformers.generation import GenerateBeamDecoderOnlyOutput, GenerateDecoderOnlyOutput

from .attention import Context
from .configuration_common import LANGUAGE_SOLVER_ARGUMENTS, refuse_misplaced
from .drafting import Drafter
from .extensions import missing_package_error


class DecoderGenerationMixin(GenerationMixin):
    """Makes `generate` stop at `max_position_embeddings`, and adapts a model to static caches and to batching."""

    @staticmethod
    def create_masks_for_generate(
        config: Any, inputs_embeds: Tensor, attention_mask: Any, cache: Any, position_ids: Any = None, **_: Any
    ) -> dict[str, Any]:
        """Builds the masks for a static cache, since transformers' own function cannot read `layer_types=None`.

        Args:
            config: The model's configuration.
            inputs_embeds: (batch, length, width). Only its shape, type and device are used.
            attention_mask: The 2-D padding mask.
            cache: The static cache.
            position_ids: (batch, length), or None.

        Returns:
            The mask for each type of layer.
        """
        masks = Context.build(config, inputs_embeds, attention_mask, position_ids, cache).masks
        return {layer_type: mask.form for layer_type, mask in masks.items()}

    def init_continuous_batching(self, *args: Any, **kwargs: Any) -> Any:
        """Creates a manager for continuous batching, whose `add_request` also takes the solver's arguments.

        Args:
            *args: The arguments of transformers' method, which start with a `GenerationConfig`.
            **kwargs: Its keyword arguments.

        Returns:
            The manager, which has not been started.

        Raises:
            ValueError: If the model or a generation setting cannot be batched.
            ModuleNotFoundError: If the model runs from its saved code, and the package is not installed.
        """
        try:
            from modeling_attractor.runtime.batching import get_manager
        except ModuleNotFoundError as error:
            raise missing_package_error("Continuous batching") from error
        return get_manager(self, *args, **kwargs)

    def generate_batch(self, inputs: list[list[int]], generation_config: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Generates for many prompts, with continuous batching.

        Args:
            inputs: The token ids of each prompt.
            generation_config: The generation settings. None means those of the model.
            *args: The further arguments of transformers' method.
            **kwargs: Its keyword arguments. Generation settings and the solver's arguments are also taken here,
                which transformers would drop.

        Returns:
            The result for each request, by its id.

        Raises:
            ValueError: If a prompt is empty, too long or not made of token ids, or if a setting cannot be batched.
            TypeError: If a keyword is unknown.
            ModuleNotFoundError: If the model runs from its saved code, and the package is not installed.
        """
        try:
            from modeling_attractor.runtime.batching import prepare_generate_batch
        except ModuleNotFoundError as error:
            raise missing_package_error("generate_batch") from error
        generation_config, kwargs = prepare_generate_batch(self, inputs, generation_config, kwargs)
        return super().generate_batch(inputs, generation_config, *args, **kwargs)

    def _prepare_generation_config(
        self, generation_config: GenerationConfig | None, **kwargs: Any
    ) -> tuple[GenerationConfig, dict[str, Any]]:
        """Drops our default `max_length` where it is overridden, and notes the prompt's mask for the next method.

        A model with a short context has that context as its default `max_length`. `_prepare_generated_length` needs the
        mask to count the prompt without its padding, and transformers does not pass it there.
        """
        generation_config, model_kwargs = super()._prepare_generation_config(generation_config, **kwargs)
        if generation_config.max_new_tokens and generation_config.max_length == self.config.max_position_embeddings:
            generation_config.max_length = None  # transformers would warn of a conflict with `max_new_tokens`.
        generation_config.prompt_mask = model_kwargs.get("attention_mask")
        return generation_config, model_kwargs

    def _prepare_generated_length(self, generation_config: GenerationConfig, **kwargs: Any) -> GenerationConfig:
        """Shortens the generation, with a warning, if it would run past the context. The model would raise there."""
        prompt_mask = vars(generation_config).pop("prompt_mask", None)
        generation_config = super()._prepare_generated_length(generation_config=generation_config, **kwargs)
        limit = self.config.max_position_embeddings
        num_input_ids = kwargs["input_ids_length"]  # This is 0 for a prompt of embeddings.
        num_requested = generation_config.max_length - num_input_ids
        num_fed_back = num_requested - 1  # The last new token never goes through the model.

        prompt_length = max(num_input_ids, kwargs["inputs_tensor"].shape[1])
        if prompt_length + num_fed_back > limit and prompt_mask is not None:
            prompt_length = int(prompt_mask.sum(dim=1).max())  # Padding takes up no positions.
        # A prompt that is too long by itself is left for the model to refuse.
        if prompt_length > limit or prompt_length + num_fed_back <= limit:
            return generation_config

        num_allowed = max(1, limit - prompt_length)
        warnings.warn(
            f"The context of {limit} tokens (max_position_embeddings) ends this after {num_allowed} new ones, "
            f"and not {num_requested}.",
            stacklevel=2,
        )
        generation_config.max_new_tokens = num_allowed
        generation_config.max_length = num_input_ids + num_allowed
        generation_config.min_length = min(generation_config.min_length or 0, generation_config.max_length)
        if generation_config.min_new_tokens:
            generation_config.min_new_tokens = min(generation_config.min_new_tokens, num_allowed)
        return generation_config


@dataclass
class GeneratedReport:
    """These fields describe the solve from whose result each new token was chosen. Each is (sequences, new tokens).

    Args:
        solver_iterations: How many iterations the solve took. It is 0 after a sequence has ended.
        solver_residual: ‖F(y) - y‖ / ‖y‖ in its last iteration.
        solver_converged: Whether it came within the tolerance, or as close as rounding or quantization allows.
        solver_at_floor: Whether rounding or quantization stopped it short of the tolerance.
    """

    solver_iterations: Tensor | None = None
    solver_residual: Tensor | None = None
    solver_converged: Tensor | None = None
    solver_at_floor: Tensor | None = None


@dataclass
class AttractorGenerateOutput(GeneratedReport, GenerateDecoderOnlyOutput):
    """This is transformers' output of greedy search or sampling, with the fields of `GeneratedReport`."""


@dataclass
class AttractorGenerateBeamOutput(GeneratedReport, GenerateBeamDecoderOnlyOutput):
    """This is transformers' output of beam search, with the fields of `GeneratedReport`."""


_OUTPUT_WITH_REPORT = {
    GenerateDecoderOnlyOutput: AttractorGenerateOutput,
    GenerateBeamDecoderOnlyOutput: AttractorGenerateBeamOutput,
}
# These are the fields of the report, each with the value that it has after a sequence has ended.
_REPORT_PADDING = {"solver_iterations": 0, "solver_residual": 0.0, "solver_converged": True, "solver_at_floor": False}


class _ReportRecorder:
    """Gathers the solver's report from each decoding step of one call of `generate`."""

    def __init__(self) -> None:
        self.generation_config: Any = None  # It stays None if the caller wants only the token ids.
        self.prompt_length = 0
        self.steps: list[dict[str, Tensor]] = []

    def record(self, outputs: Any, num_scored: int, num_kept: int) -> None:
        """Keeps the report on the first `num_kept` of the last `num_scored` positions of a forward pass.

        A plain decoding step scores one position and keeps it. An assisted step scores a run of drafted tokens, and
        keeps those that it accepts.
        """
        self.steps.append({name: outputs[name][:, -num_scored:][:, :num_kept].clone() for name in _REPORT_PADDING})

    def report(self, output: Any) -> dict[str, Tensor]:
        """Returns the fields of a `GeneratedReport` for the sequences in the output of `generate`."""
        new_tokens = output.sequences[:, self.prompt_length :]
        beam_indices = output.get("beam_indices")
        is_padding = self._is_after_end(new_tokens) if beam_indices is None else beam_indices < 0

        report = {}
        for name, padding_value in _REPORT_PADDING.items():
            values = torch.cat([step[name] for step in self.steps], dim=1)
            values = values.to(new_tokens.device)[:, : new_tokens.shape[1]]
            if beam_indices is not None:
                values = values.gather(0, beam_indices.long().clamp_min(0))  # Each token has its own beam's report.
            report[name] = values.masked_fill(is_padding, padding_value)
        return report

    def _is_after_end(self, new_tokens: Tensor) -> Tensor:
        """Returns, for each new token, whether an end-of-sequence token comes before it."""
        eos_token_id = self.generation_config.eos_token_id
        if eos_token_id is None:
            return torch.zeros_like(new_tokens, dtype=torch.bool)
        is_end = torch.isin(new_tokens, torch.as_tensor(eos_token_id, device=new_tokens.device))
        return is_end.cumsum(dim=1) > is_end.long()


# The recorder of the running call is not kept on the model, because threads may share a model.
_RECORDER: ContextVar[_ReportRecorder | None] = ContextVar("recorder", default=None)


class SolverGenerationMixin(DecoderGenerationMixin):
    """Makes `generate` take the solver's arguments, and return a `GeneratedReport` with `return_dict_in_generate`."""

    @wraps(GenerationMixin.generate)  # This keeps transformers' signature and docstring.
    def generate(self, *args: Any, **kwargs: Any) -> Any:
        """Runs `GenerationMixin.generate` with these arguments, and adds the solver's report to a full output."""
        recorder = _ReportRecorder()
        reset_token = _RECORDER.set(recorder)
        try:
            output = super().generate(*args, **kwargs)
        finally:
            _RECORDER.reset(reset_token)
        if not recorder.steps or type(output) not in _OUTPUT_WITH_REPORT:
            return output
        return _OUTPUT_WITH_REPORT[type(output)](**output, **recorder.report(output))

    def _prepare_generation_config(
        self, generation_config: GenerationConfig | None, **kwargs: Any
    ) -> tuple[GenerationConfig, dict[str, Any]]:
        """Passes the solver's arguments in a `GenerationConfig` on to the model. transformers would never use them."""
        sources = [kwargs, vars(self.generation_config)]
        if generation_config:
            sources.append(vars(generation_config))
        user_set_threshold = any(source.get("assistant_confidence_threshold") is not None for source in sources)

        generation_config, model_kwargs = super()._prepare_generation_config(generation_config, **kwargs)
        if generation_config.assistant_early_exit is not None and not user_set_threshold:
            # transformers has filled in its default, which is for another measure of confidence than `Drafter` uses.
            generation_config.assistant_confidence_threshold = None

        # This raises for a misspelt argument of the solver, or a setting that only the model's configuration takes.
        refuse_misplaced(vars(generation_config).keys() - LANGUAGE_SOLVER_ARGUMENTS, self.config)
        for name in LANGUAGE_SOLVER_ARGUMENTS:
            value = getattr(generation_config, name, None)
            if value is not None and model_kwargs.get(name) is None:
                model_kwargs[name] = value
        return generation_config, model_kwargs

    def _prepare_generated_length(self, generation_config: GenerationConfig, **kwargs: Any) -> GenerationConfig:
        """Starts the recorder if the caller wants a full output, since the settings and the prompt are now known."""
        recorder = _RECORDER.get()
        if recorder is not None and generation_config.return_dict_in_generate:
            recorder.generation_config = generation_config
            recorder.prompt_length = kwargs["input_ids_length"]
        return super()._prepare_generated_length(generation_config, **kwargs)

    def _get_candidate_generator(self, generation_config: GenerationConfig, **kwargs: Any) -> Any:
        """Makes `assistant_early_exit` draft with fewer iterations of this model."""
        if generation_config.assistant_early_exit is None:
            return super()._get_candidate_generator(generation_config, **kwargs)
        return Drafter(self, generation_config, kwargs["logits_processor"], kwargs["model_kwargs"]["cache"])

    def _update_model_kwargs_for_generation(self, outputs: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Records the solver's report. transformers calls this after every forward pass."""
        recorder = _RECORDER.get()
        if recorder is not None and recorder.generation_config is not None:
            if "num_new_tokens" in kwargs:
                # Assisted generation scores several tokens at once, and says how many of them it keeps.
                recorder.record(outputs, num_scored=outputs.logits.shape[1], num_kept=kwargs["num_new_tokens"])
            else:
                recorder.record(outputs, num_scored=1, num_kept=1)
        return super()._update_model_kwargs_for_generation(outputs, *args, **kwargs)
