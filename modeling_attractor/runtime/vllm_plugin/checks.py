"""Refuses at start-up what vLLM would compute wrongly, and fits vLLM's settings to the solver.

A *graft* is an attractor on a pretrained model, its *backbone*. A *solve* iterates the attractor to a fixed point.
"""

from typing import Any

from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES
from vllm.config import CUDAGraphMode, ModelConfig, VllmConfig
from vllm.logger import init_logger
from vllm.model_executor.models.config import VerifyAndUpdateConfig
from vllm.transformers_utils.repo_utils import file_or_path_exists

from ...configuration_attractor import AttractorConfig
from ...configuration_attractor_graft import GraftConfig, StepsConfig
from ...configuration_common import LANGUAGE_SOLVER_ARGUMENTS, SOLVER_PREFIXES
from ...saving import TRAINED_RECORD

# vLLM shows the messages only of those loggers whose names are under its own.
logger = init_logger("vllm.attractor")

_OUR_SERVER = "Serve it with `attractor serve`."


class StartupChecks(VerifyAndUpdateConfig):
    """vLLM calls these two methods while it reads its settings, before it starts an engine."""

    @staticmethod
    def verify_and_update_model_config(model_config: ModelConfig) -> None:
        """Settles the solver's arguments, and checks that vLLM can compute this model.

        Args:
            model_config: vLLM's settings for the model. Its `hf_config` is ours, with `--hf-overrides` applied.

        Raises:
            ValueError: If vLLM cannot load the model, or would give other results than `generate`.
        """
        name = model_config.model
        if file_or_path_exists(name, TRAINED_RECORD, model_config.revision):
            raise ValueError(
                f"{name} holds only what was trained, and vLLM needs the backbone's weights too. "
                f"Run `attractor convert {name} DIR`, and serve DIR."
            )
        config = model_config.hf_config
        # As in `generate`, what is saved in the generation config wins over the model's configuration.
        overrides = model_config.hf_overrides if isinstance(model_config.hf_overrides, dict) else {}
        for field, value in model_config.try_get_generation_config().items():
            if field in LANGUAGE_SOLVER_ARGUMENTS and field not in overrides:
                setattr(config, field, value)
        config.refuse_unknown(field for field in overrides if field.startswith(SOLVER_PREFIXES))
        config.check()

        reason = _fault_of_attractor(config)
        if reason is None and isinstance(config, GraftConfig):
            reason = _fault_of_graft(config, model_config)
        if reason is not None:
            raise ValueError(f"vLLM cannot serve {name}: {reason}")
        logger.info_once(
            "The solver has solver_tol=%g and solver_max_iter=%d.", config.solver_tol, config.solver_max_iter
        )

    @staticmethod
    def verify_and_update_config(vllm_config: VllmConfig) -> None:
        """Keeps a solve that stops at a tolerance out of CUDA graphs, which would repeat one number of iterations.

        Args:
            vllm_config: All of vLLM's settings, which are changed in place.

        Raises:
            ValueError: If the attention heads cannot be divided among the processes.
        """
        config = vllm_config.model_config.hf_config
        processes = vllm_config.parallel_config.tensor_parallel_size
        if config.num_attention_heads % processes:
            raise ValueError(
                f"The model has {config.num_attention_heads} attention heads, which {processes} processes cannot share "
                "equally. Choose a --tensor-parallel-size that divides them, or use --data-parallel-size."
            )
        compilation = vllm_config.compilation_config
        may_capture_whole_step = compilation.cudagraph_mode is None or compilation.cudagraph_mode.has_full_cudagraphs()
        if is_solved(config) and config.solver_tol > 0 and may_capture_whole_step:
            # vLLM then captures the pieces before and after the solve, and calls the solve itself at every step.
            compilation.cudagraph_mode = CUDAGraphMode.PIECEWISE


def is_solved(config: AttractorConfig) -> bool:
    """Tells whether the model runs its attractor at all. If not, the attractor needs neither weights nor cache.

    Args:
        config: The model's configuration.
    """
    return config.num_attractor_layers > 0 and config.solver_max_iter > 0


def backbone_architecture(config: GraftConfig) -> str | None:
    """Names the architecture of a graft's backbone, or of the language model in a multimodal backbone.

    Args:
        config: The graft's configuration.

    Returns:
        The name of the class in transformers, which vLLM also goes by. It is None if there is no such class.
    """
    return MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.get(config.get_text_config().model_type)


def _fault_of_attractor(config: AttractorConfig) -> str | None:
    """Says why vLLM cannot run the layers of this package in this model, or returns None if it can."""
    if isinstance(config, StepsConfig):
        return f"it recalls its steps by an attention that vLLM does not have. {_OUR_SERVER}"
    if config.distance_biases:
        return f"it has distance_biases, which vLLM's attention cannot add. {_OUR_SERVER}"
    if is_solved(config) and config.attractor_block:
        return f"its attractor is made of your own block, {config.attractor_block!r}. {_OUR_SERVER}"
    if is_solved(config) and config.block_size():
        return (
            "it solves a prompt in blocks, and vLLM decides for itself where to cut a prompt. "
            """If it needs no blocks, pass --hf-overrides '{"solver_block_size": 0}'."""
        )
    return None


def _fault_of_graft(config: GraftConfig, model_config: Any) -> str | None:
    """Says why vLLM cannot run this graft's backbone, or returns None if it can."""
    if config.is_quantized:
        return f"its backbone is quantized. {_OUR_SERVER}"
    if config.attractor_reads not in (None, [-1]):
        return f"its attractor reads the backbone's inner states, which vLLM does not give out. {_OUR_SERVER}"
    if not config.backbone_norm or config.backbone_norm_stays:
        return f"its backbone has no final norm before which the attractor could be put. {_OUR_SERVER}"

    architecture = backbone_architecture(config)
    registry = model_config.registry
    if architecture not in registry.get_supported_archs():
        return f"vLLM has no implementation of its backbone, a {config.get_text_config().model_type}. {_OUR_SERVER}"
    backbone_info, _ = registry.inspect_model_cls([architecture], model_config)
    if backbone_info.is_hybrid or backbone_info.is_attention_free:
        return f"its backbone keeps a recurrent state, and this plugin manages only keys and values. {_OUR_SERVER}"
    return None
