"""The fields of a recipe. Any field of the model's configuration can stand beside them. Imports nothing heavy."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

FORMAT_VERSION = 1
FINE_TUNING_LENGTH = 256  # of a row of plain text, unless the model's context is shorter


def _field(
    default: Any, help: str, *, least: float | None = None, below: float | None = None, free: bool = False
) -> Any:
    """A `free` field does not change what is trained, so a run may be resumed with another value."""
    return field(default=default, metadata={"help": help, "least": least, "below": below, "free": free})


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """What every run has. The optimizer's defaults are the paper's for language models."""

    preset: str = _field("tiny", "the model's configuration, before any fields that override it")
    init_from: str | None = _field(None, "a saved model to continue from, in place of the preset")
    data: str | None = _field(None, "a file, folder, glob or Hub data set")
    eval_data: str | None = _field(None, "data to validate on; by default a validation split, or a held-out part")
    encoding: str | None = _field(None, "of the data's text files, such as cp1251; by default it is told from each")
    max_steps: int | None = _field(None, "optimizer steps; the schedule is fitted to them", least=1)
    seed: int = _field(42, "seeds the weights and the order of the data", least=0, below=2**32)

    learning_rate: float = _field(8e-3, "AdamW's peak rate", least=0)
    adam_atan2: bool = _field(False, "Adam-atan2, which has no epsilon, stands in for AdamW")
    adam_beta1: float = _field(0.8, "AdamW's first beta", least=0, below=1)
    adam_beta2: float = _field(0.95, "AdamW's second beta", least=0, below=1)
    adam_epsilon: float = _field(1e-10, "AdamW's epsilon", least=0)
    weight_decay: float = _field(0.0, "AdamW's decay on embeddings and heads", least=0)
    muon_learning_rate: float = _field(8e-3, "Muon's peak rate", least=0)
    muon_momentum: float = _field(0.95, "reached from 0.85 over the first 300 steps", least=0, below=1)
    attractor_optimizer: Literal["adamw", "muon"] = _field("adamw", "the optimizer of the attractor's matrices")
    attractor_lr_scale: float = _field(0.5, "multiplies the rate of the attractor's weights", least=0)
    attractor_weight_decay: float = _field(0.1, "the decay of the attractor's matrices", least=0)
    warmup_steps: int = _field(0, "steps over which the rate rises", least=0)
    cooldown_ratio: float = _field(0.5, "the share of the run over which the rate falls to 0", least=0, below=1.0001)
    max_grad_norm: float = _field(1.0, "clips the gradient's norm; 0 does not", least=0)

    per_device_train_batch_size: int = _field(32, "rows in a micro-batch; accumulation follows", least=1, free=True)
    mixed_precision: Literal["auto", "bf16", "no"] = _field("auto", "auto is bf16 where it is native", free=True)
    torch_compile: bool = _field(False, "compile each layer", free=True)
    fsdp: bool = _field(False, "shard weights, gradients and optimizer state over the processes", free=True)
    fsdp_group_size: int | None = _field(None, "shard within groups this large, such as a node", least=1, free=True)

    eval_steps: int | Literal["auto"] = _field(
        "auto",
        "steps between validations: auto is 500, or fewer to fine-tune; 0 is at the end only",
        least=0,
        free=True,
    )
    load_best_model_at_end: bool | Literal["auto"] = _field(
        "auto", "save the weights that validate best, not the last; auto does so to fine-tune or to stop early"
    )
    early_stopping_patience: int = _field(0, "stop after this many validations without a gain; 0 never does", least=0)
    save_steps: int = _field(500, "steps between checkpoints; 0 saves only on a signal", least=0, free=True)
    save_minutes: float = _field(0, "also save when this long has passed; 0 does not", least=0, free=True)
    save_total_limit: int = _field(2, "checkpoints to keep", least=1, free=True)
    max_skipped_steps: int = _field(10, "stop after this many non-finite steps in a row", least=1, free=True)
    report_to: Literal["none", "tensorboard", "wandb", "all"] = _field("none", "trackers to log to", free=True)
    push_to_hub: bool = _field(False, "publish the finished model", free=True)
    hub_model_id: str | None = _field(None, "the repository to publish to, as owner/name", free=True)
    hub_private_repo: bool = _field(False, "make that repository private", free=True)
    license: str | None = _field(None, "a Hub licence identifier for the model card, such as mit", free=True)

    model: dict[str, Any] = field(default_factory=dict)  # the fields that belong to the model's configuration

    @property
    def starts_trained(self) -> bool:
        """Whether the run begins with a model that can already do its task."""
        return bool(self.init_from)

    @property
    def keeps_best(self) -> bool:
        """Whether the run ends with the weights that validated best."""
        if self.load_best_model_at_end == "auto":
            return self.starts_trained or self.early_stopping_patience > 0
        return self.load_best_model_at_end

    @property
    def steps(self) -> int:
        raise NotImplementedError

    def steps_in_view(self, step: int, flops: float, step_flops: float) -> int:
        """How long the run will be, as seen after `step` steps that took `flops`, the last of them `step_flops`."""
        return self.steps

    def share_done(self, step: int, flops: float) -> float:
        return flops / budget if (budget := getattr(self, "train_flops", None)) else step / self.steps


@dataclass(frozen=True, kw_only=True)
class BudgetRecipe(Recipe):
    """A run that is counted in steps or in FLOPs."""

    train_flops: float | None = _field(None, "train until these are spent, in place of max_steps; not on text", least=1)

    @property
    def steps(self) -> int:
        """With `train_flops`, all that is known before the first step."""
        if (self.max_steps is None) == (self.train_flops is None):
            raise ValueError("A recipe of this kind needs one of max_steps and train_flops. Set just one.")
        return self.max_steps or 2**62

    def steps_in_view(self, step: int, flops: float, step_flops: float) -> int:
        # What a step costs follows the solver and the curriculum, which follow the model.
        if self.train_flops is None or not step:
            return self.steps
        return step + max(0, math.ceil((self.train_flops - flops) / step_flops))


@dataclass(frozen=True, kw_only=True)
class LanguageRecipe(Recipe):
    """What the runs of a causal model have."""

    data_config: str | None = _field(None, "the Hub data set's configuration")
    input_column: str | None = _field(None, "the column of questions, prompts or tokens, if its name is unusual")
    label_column: str | None = _field(None, "the column of answers or labels, if its name is unusual")
    tokenizer: str | None = _field(None, "an existing tokenizer; otherwise one is made from the data")
    batch_tokens: int = _field(524_288, "tokens in one optimizer step, over all processes", least=1)
    train_solver_max_iter: int | None = _field(None, "replaces solver_max_iter in training steps", least=1)
    muon_weight_decay: float = _field(0.2, "the backbone's; falls linearly to 0 over the run", least=0)
    activation_checkpointing: bool = _field(False, "recompute the backbone's activations", free=True)


@dataclass(frozen=True, kw_only=True)
class TextRecipe(LanguageRecipe):
    data_split: str = _field("train", "the split of a folder or a Hub data set")
    text_column: str = _field("text", "the column that holds the documents")
    eval_documents: int = _field(1000, "documents held out, up to a twentieth of the corpus", least=1)
    tokenizer_characters: int = _field(10**9, "how much text the tokenizer is trained on", least=1)
    sequence_length: int | None = _field(
        None, "tokens in a row: the context, or to fine-tune 256 (1,024 of a chat)", least=1
    )
    train_tokens: int = _field(10**9, "tokens in the run, unless max_steps is given", least=1)
    num_train_epochs: float | None = _field(None, "passes over the data, in place of train_tokens", least=0.001)
    conversation_epochs: float | None = _field(None, "the same, only if the data has conversations", least=0.001)
    conversation_length: int | None = _field(None, "replaces sequence_length if the data has conversations", least=1)
    train_on: Literal["answers", "all"] = _field("all", "what is scored in a conversation: answers or all")
    special_tokens: Literal["text", "parse"] = _field("text", "parse reads <|im_start|> and the like as those tokens")
    shuffle_tokens: int = _field(0, "also shuffle rows within this many tokens; for long documents", least=0)
    train_solver_tol: float | None = _field(None, "replaces solver_tol in training steps", least=0)
    dataloader_num_workers: int = _field(4, "threads that read and tokenize, in each process", least=0, free=True)
    device_memory_gb: float | Literal["auto"] = _field(
        0, "shrink the micro-batch to fit this much; auto asks the device, and 0 never does", least=0, free=True
    )

    @property
    def steps(self) -> int:
        """Unless epochs are counted, which takes the data."""
        return self.max_steps or -(-self.train_tokens // self.batch_tokens)


@dataclass(frozen=True, kw_only=True)
class BackboneRecipe(LanguageRecipe):
    """An attractor on a pretrained model. The rates of `Recipe` are the attractor's."""

    backbone: str | None = _field(None, "pretrained: the model, as a folder or a Hub name, which may end in @revision")
    backbone_training: Literal["lora", "frozen", "full"] = _field("lora", "pretrained: lora, frozen or full")
    backbone_learning_rate: float | None = _field(None, "pretrained: by default 0.002 for lora, 3e-5 for full", least=0)
    lora_rank: int = _field(16, "pretrained: LoRA's rank", least=1)
    lora_alpha: int = _field(32, "pretrained: LoRA's update is scaled by this, over the rank", least=1)
    save_only_trained: bool = _field(False, "pretrained: leave the backbone out of the finished folder", free=True)
    trust_remote_code: bool = _field(False, "pretrained: run the backbone's own code, if it needs any", free=True)

    @property
    def backbone_rate(self) -> float:
        usual = 2e-3 if self.backbone_training == "lora" else 3e-5
        return usual if self.backbone_learning_rate is None else self.backbone_learning_rate


@dataclass(frozen=True, kw_only=True)
class PretrainedRecipe(BackboneRecipe, TextRecipe):
    eval_characters: int = _field(1000, "pretrained: how much of each held-out document is scored", least=1)

    @property
    def starts_trained(self) -> bool:
        """The model begins as its backbone, which can already predict text."""
        return True


@dataclass(frozen=True, kw_only=True)
class SequenceRecipe(BudgetRecipe, LanguageRecipe):
    """Its data is `cups`, `sums`, or a table of labelled sequences. A length counts their steps, or a row's tokens."""

    task: Literal["sequences"] = _field("sequences", "sequences: makes a recipe train on labels, not on text")
    data_split: str | None = _field(None, "the split of a folder or a Hub data set")
    token_unit: Literal["auto", "words", "characters"] = _field(
        "auto", "sequences: what prompts are cut into; auto is characters if none has a space"
    )
    eval_sequences: int = _field(200, "sequences: held out, up to an eighth; or generated for each length", least=1)
    eval_lengths: tuple[int, ...] | None = _field(None, "sequences: lengths to validate at, as 24,48", least=1)
    start_length: int | None = _field(None, "sequences: where the curriculum starts; none is no curriculum", least=1)
    max_length: int | None = _field(None, "sequences: the longest to train on; by default all of a file", least=1)
    curriculum_accuracy: float = _field(0.9, "sequences: lengthen at this accuracy", least=0, below=1)
    curriculum_patience: int = _field(0, "sequences: lengthen anyway after this many steps; 0 never does", least=0)
    train_solver: str = _field("picard", "sequences: replaces solver in training steps")
    extra_passes: int = _field(6, "sequences: training takes a pass a token, and up to this many more", least=0)


@dataclass(frozen=True, kw_only=True)
class StoryRecipe(BackboneRecipe, SequenceRecipe):
    """Its data is `liars`, and a length counts statements."""

    max_length: int = _field(32, "sequences: the longest to train on; by default all of a file", least=1)
    level_ratio: float = _field(0.047, "liars: the curriculum moves on anyway after this share of the run", least=0)
    polish_ratio: float = _field(0.0, "liars: this last share has more wordings and long chains", least=0, below=1)
    polish_weight: float = _field(20.0, "liars: in it, token_labels and output_gate count this many times", least=0)
    early_exit: bool = _field(True, "liars: training runs the backbone only as far as the attractor reads it")
    reasoning: bool = _field(False, "liars: write a line for each statement before the answer")


@dataclass(frozen=True, kw_only=True)
class GridRecipe(BudgetRecipe):
    """Its data is a file, a Hub data set of CSV files, or `generated`. All of the network is the attractor."""

    data_split: str = _field("train", "the split of a folder or a Hub data set")
    train_puzzles: int = _field(1000, "puzzles: how many to sample or generate for training", least=1)
    eval_puzzles: int = _field(100, "puzzles: how many more to hold out, up to an eighth of the data", least=1)
    training_first: bool = _field(False, "puzzles: hold out only what train_puzzles leaves, or else generate some")
    maze_side: int = _field(11, "puzzles: the side of a generated maze", least=2)
    maze_min_path: int = _field(15, "puzzles: the fewest cells on a generated maze's path", least=2)
    maze_ties: str = _field("up down left right", "puzzles: the moves that a generated maze's answer prefers")
    sudoku_clues: int = _field(0, "puzzles: the fewest clues of a generated Sudoku; more are easier", least=0, below=81)
    augment: bool = _field(False, "puzzles: permute and turn each Sudoku as it is drawn")
    batch_puzzles: int = _field(768, "puzzles: how many in one optimizer step, over all processes", least=1)
    supervision_steps: int = _field(16, "puzzles: the most steps that one stays in the batch", least=1)
    halting: Literal["head", "answer"] = _field("head", "puzzles: who says that one is solved and may leave")
    halting_exploration: float = _field(0.1, "puzzles: the share kept for a random extra time", least=0, below=1.0001)
    wrong_guesses: float = _field(0.1, "puzzles: the share of wrong guesses left uncorrected", least=0, below=1.0001)
    ema_decay: float = _field(0.999, "puzzles: the saved weights are this moving average; 0 is none", least=0, below=1)
    ema_warmup: bool = _field(True, "puzzles: that average forgets faster in the first steps")
    prefix_learning_rate: float | None = _field(None, "puzzles: trains the prefix by its gradient's sign", least=0)
