"""Makes a device, a model or a corpus of documents from the values of the flags that the module `arguments` defines."""

import os
from argparse import Namespace
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

from .arguments import LANGUAGE_SOLVER_FLAGS

if TYPE_CHECKING:
    import torch
    from transformers import PreTrainedModel, PreTrainedTokenizerFast

    from attractor_data.text.random_access import Corpus

ModelAndTokenizer: TypeAlias = "tuple[PreTrainedModel, PreTrainedTokenizerFast]"


def given_flags(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Picks out the flags that the user gave.

    Args:
        arguments: A command's parsed arguments.
        names: Flags whose value is None if they are not given. The command need not have all of them.

    Returns:
        The value of each such flag that was given, by name.
    """
    values = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def solver_overrides(arguments: Namespace) -> dict[str, Any]:
    """Returns the solver's flags that the user gave, as fields of the model's configuration."""
    return given_flags(arguments, LANGUAGE_SOLVER_FLAGS)


def prepare_device(arguments: Namespace) -> "torch.device":
    """Chooses this process's device. Under `accelerate launch`, it also joins the other processes.

    Args:
        arguments: A command's parsed arguments, with `device`.

    Returns:
        The device that `--device` names, or else the best one that this process can use.

    Raises:
        ValueError: The device does not exist, or one accelerator is named for several processes.
    """
    from attractor_hub.loading import best_device, checked_device
    from attractor_training.loop.hardware import keep_freed_memory

    # This stops the C allocator from returning each large tensor to the system, which is slow to undo.
    keep_freed_memory()
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        return checked_device(arguments.device)
    if arguments.device not in (None, "cpu"):
        raise ValueError("With several processes, each takes a device of its own. Leave out --device.")
    from accelerate import PartialState

    uses_cpu = arguments.device == "cpu" or best_device().type == "cpu"
    return PartialState(cpu=uses_cpu).device


def language_model_loader(arguments: Namespace) -> Callable[..., ModelAndTokenizer]:
    """Prepares the device, and returns a function that loads the model and its tokenizer.

    `attractor serve` needs this form, because it leaves the loading to the server.

    Args:
        arguments: A command's parsed arguments, with the model and the flags that `add_language_model` defines.

    Returns:
        `load_language_model`, with the values of those arguments bound.
    """
    from attractor_hub.loading import load_language_model

    return partial(
        load_language_model,
        arguments.model,
        device=prepare_device(arguments),
        tokenizer=arguments.tokenizer,
        dtype=arguments.dtype,
        trust_remote_code=arguments.trust_remote_code,
        **solver_overrides(arguments),
    )


def load_model_and_tokenizer(arguments: Namespace) -> ModelAndTokenizer:
    """Loads the language model that a command's `arguments` name, on its device and with any solver flags applied.

    Args:
        arguments: A command's parsed arguments, with the model and the flags that `add_language_model` defines.

    Returns:
        The model and its tokenizer.
    """
    return language_model_loader(arguments)()


def open_text(arguments: Namespace, end_token: int | None = None) -> "Corpus":
    """Opens the sources of text that a command names, as one corpus.

    Args:
        arguments: The parsed arguments of a command that has `data` and called `add_text_options`.
        end_token: The token id that ends a document, if the source is a file of token ids.

    Returns:
        The documents. With several processes, only the first does the work of reading them into the cache.
    """
    from attractor_data.source_lists import one_or_several
    from attractor_data.text.sources import open_sources
    from attractor_eval.processes import on_main_process

    return open_sources(
        one_or_several(arguments.data),
        config=arguments.data_config,
        split=arguments.data_split,
        column=arguments.text_column,
        encoding=arguments.encoding,
        once=on_main_process,
        input_column=arguments.input_column,
        label_column=arguments.label_column,
        end_token=end_token,
        ignore_columns=arguments.ignore_columns,
    )
