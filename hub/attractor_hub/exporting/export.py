"""Writes the folder of `attractor export`: a model's *backbone*, the Transformer before its attractor, and a card."""

import math
from pathlib import Path
from typing import Any, NamedTuple

from huggingface_hub import ModelCard, ModelCardData
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.files.atomic import atomic_folder, refuse_occupied, write_json
from attractor_data.files.json_files import read_json
from modeling_attractor.saving import CARD, without_local_paths

from ..card import origin_fields, quoted
from ..markdown import code_block, plain
from . import FORMATS
from .gguf_files import check_fits_gguf, write_gguf
from .stock_models import stock_config, stock_model

GGUF_FILE = "model.gguf"
_TEMPLATE = Path(__file__).parent.with_name("templates") / "export_card.md"


class SolverLosses(NamedTuple):
    """Holds a model's loss on some text with its solver and without it, in nats for each token.

    Attributes:
        data_name: What the text is called on the card.
        tokens: The number of tokens that were scored.
        with_solver: The loss at the model's own settings.
        without_solver: The loss at 0 iterations, which is that of the exported model.
    """

    data_name: str
    tokens: int
    with_solver: float
    without_solver: float

    @property
    def perplexity_ratio(self) -> float:
        """This is the perplexity without the solver, divided by that with it."""
        return math.exp(self.without_solver - self.with_solver)


def check_exportable(model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, file_format: str) -> None:
    """Refuses at once a model that `export` could not write, as far as its configuration and tokenizer tell.

    Args:
        model: A language model.
        tokenizer: Its tokenizer.
        file_format: "transformers" or "gguf".

    Raises:
        ValueError: If the format is unknown, or cannot hold the model's backbone or its tokenizer.
    """
    if file_format not in FORMATS:
        raise ValueError(f"Unknown format {file_format!r}. Choose from {', '.join(FORMATS)}.")
    config = stock_config(model.config)
    if file_format == "gguf":
        check_fits_gguf(config, tokenizer)


def export(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerFast,
    output_dir: str | Path,
    losses: SolverLosses,
    file_format: str = "transformers",
    results: dict[str, Any] | None = None,
) -> None:
    """Saves a model without its attractor, with its tokenizer and a card. The folder appears only once it is complete.

    Args:
        model: An Attractor language model, in evaluation mode. If its backbone is quantized, that is undone in place.
        tokenizer: Its tokenizer.
        output_dir: A folder that is new or empty.
        losses: What leaving the solver out costs, for the card.
        file_format: "transformers" for a folder that `from_pretrained` loads, or "gguf" for llama.cpp and Ollama.
        results: The record of the run that trained the model, from which the card takes the licence and the data.

    Raises:
        FileExistsError: If the folder is not empty.
        ValueError: If the format cannot hold the model's backbone or its tokenizer.
    """
    output_dir = Path(output_dir)
    refuse_occupied(output_dir)
    check_exportable(model, tokenizer, file_format)
    stock = stock_model(model)
    name = output_dir.resolve().name

    with atomic_folder(output_dir) as folder:
        if file_format == "gguf":
            write_gguf(stock, tokenizer, folder / GGUF_FILE, name)
            (folder / "Modelfile").write_text(f"FROM ./{GGUF_FILE}\n")  # `ollama create` reads this.
        else:
            stock.save_pretrained(folder)
            tokenizer.save_pretrained(folder)
            # Users upload this folder as it is, and the libraries note in these files where they loaded from.
            for path in (folder / "config.json", folder / "tokenizer_config.json"):
                write_json(path, without_local_paths(read_json(path)))
        card = _card(model, stock, name, losses, file_format, results or {})
        (folder / CARD).write_text(card, encoding="utf-8")


def _card(
    model: PreTrainedModel,
    stock: PreTrainedModel,
    name: str,
    losses: SolverLosses,
    file_format: str,
    results: dict[str, Any],
) -> str:
    """Fills in the card's template for `stock`, the exported form of `model`. The other arguments are `export`'s."""
    config = model.config.to_dict()
    metadata = ModelCardData(
        library_name=file_format, pipeline_tag="text-generation", tags=["attractor"], **origin_fields(config, results)
    )
    card = ModelCard.from_template(
        metadata,
        template_path=str(_TEMPLATE),
        name=name,
        config=config,
        architecture=type(stock).__name__,
        gguf_file=GGUF_FILE if file_format == "gguf" else None,
        losses=losses,
        plain=plain,
        quoted=quoted,
        code_block=code_block,
    )
    return card.content + "\n"
