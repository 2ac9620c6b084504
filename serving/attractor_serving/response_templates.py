"""Finds a model's *response template*, by which transformers parses reasoning and tool calls out of an answer.

A tokenizer may have one of its own. For others, transformers has a table by the type of the model. The table knows
nothing of a *graft*, which is an attractor on a pretrained backbone, and it lists most multimodal families only under
the type of the whole checkpoint, such as `gemma4`, and not under that of its language model, `gemma4_text`.
"""

from types import SimpleNamespace
from typing import Any

from transformers.cli.serving.utils import get_response_template
from transformers.models.auto.configuration_auto import model_type_to_module_name


def find_response_template(tokenizer: Any, config: Any) -> dict[str, Any] | None:
    """Looks a model up under the type of its checkpoint, of its language model, and of that model's family.

    Args:
        tokenizer: The model's tokenizer. If it has a response template, that is the result.
        config: The configuration of the model, which may be a graft.

    Returns:
        The first response template that is found, or None if transformers knows none.
    """
    checkpoint_config = getattr(config, "backbone_config", None) or config
    text_type = checkpoint_config.get_text_config().model_type
    # transformers keeps a family in one module, which is named after the type of its whole checkpoints.
    family_type = model_type_to_module_name(text_type)
    for model_type in (checkpoint_config.model_type, text_type, family_type):
        template = get_response_template(tokenizer, SimpleNamespace(model_type=model_type))
        if template is not None:
            return template
    return None
