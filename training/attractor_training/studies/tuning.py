"""Defines the ways in which a study chooses a system's setting, such as its learning rate.

A setting is a small change to a recipe. A tuning tries a few settings on the study's first seed, and chooses among them
by their validation scores. The other seeds are then trained with that choice alone. `Tuning` documents the methods
that all tunings share.

A recipe holds the fields of a training run. A system is one of the recipes that a study compares, and a comparison is a
named group of systems.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

from ..recipes.schema import BackboneRecipe, Recipe

# These fields hold the weight decays of a language model: of its embeddings, its backbone and its attractor.
WEIGHT_DECAY_FIELDS = ("weight_decay", "muon_weight_decay", "attractor_weight_decay")


class Setting(Protocol):
    """A setting is a change to a recipe that tuning can try."""

    def apply(self, recipe: Recipe) -> Recipe:
        """Returns a copy of `recipe` that has this setting."""

    def folder_suffix(self) -> str:
        """Returns the text that is appended to the name of the system's folder, so that each setting has its own."""


@dataclass(frozen=True)
class RateScale:
    """This setting multiplies all learning rates of a recipe.

    `learning_rate` is AdamW's, and `muon_learning_rate` is that of Muon, the optimizer for matrices. A pretrained
    backbone that is not frozen has a third rate.

    Attributes:
        scale: The factor. At 1, the recipe and its folder are unchanged.
    """

    scale: float

    def apply(self, recipe: Recipe) -> Recipe:
        """Returns a copy of `recipe` with its learning rates multiplied."""
        if self.scale == 1:
            return recipe
        rates: dict[str, Any] = {
            "learning_rate": self.scale * recipe.learning_rate,
            "muon_learning_rate": self.scale * recipe.muon_learning_rate,
        }
        if isinstance(recipe, BackboneRecipe) and recipe.backbone_training != "frozen":
            rates["backbone_learning_rate"] = self.scale * recipe.backbone_rate
        return replace(recipe, **rates)

    def folder_suffix(self) -> str:
        """Returns the text that is appended to the name of the system's folder."""
        return "" if self.scale == 1 else f",rates=x{self.scale:g}"


@dataclass(frozen=True)
class WindowAndRate:
    """This setting fixes the attention window and the learning rate.

    Attributes:
        window: The number of tokens in the sliding window, or None for full attention.
        rate: The peak learning rate of both AdamW and Muon.
    """

    window: int | None
    rate: float

    def apply(self, recipe: Recipe) -> Recipe:
        """Returns a copy of `recipe` with this window and this rate."""
        model_fields = recipe.model | {"sliding_window": self.window}
        return replace(recipe, model=model_fields, learning_rate=self.rate, muon_learning_rate=self.rate)

    def folder_suffix(self) -> str:
        """Returns the text that is appended to the name of the system's folder."""
        return f",window={self.window},rate={self.rate}"

    def __str__(self) -> str:
        attention = f"window {self.window}" if self.window else "full attention"
        return f"{attention}, rate {self.rate:g}"


@dataclass(frozen=True)
class WeightDecay:
    """This setting gives all matrices of a language model, its embeddings included, the same weight decay.

    Attributes:
        decay: The weight decay.
    """

    decay: float

    def apply(self, recipe: Recipe) -> Recipe:
        """Returns a copy of `recipe` with this weight decay."""
        decays: dict[str, Any] = dict.fromkeys(WEIGHT_DECAY_FIELDS, self.decay)
        return replace(recipe, **decays)

    def folder_suffix(self) -> str:
        """Returns the text that is appended to the name of the system's folder."""
        return f",decay={self.decay:g}"


class Choice(NamedTuple):
    """A choice is the outcome of tuning a system.

    Attributes:
        setting: The setting that every seed is trained with.
        record: What the report says about the choice, by the keys of its JSON file.
    """

    setting: Setting
    record: dict[str, Any]


# This is the choice of a system that is not tuned. It leaves the recipe as it is.
NO_CHOICE = Choice(RateScale(1), {})

# A trial trains the first seed with a setting. It returns the validation metrics, or None if the run diverged.
Trial = Callable[[Setting], dict[str, float] | None]
# The choices that a study has made so far, by the name of the comparison and the label of the system.
EarlierChoices = Mapping[tuple[str, str], Choice]


class Tuning(Protocol):
    """A tuning is a rule that chooses a system's setting."""

    def describe(self) -> str:
        """Returns a few words about the rule for `--dry_run`, or an empty string if there is nothing to say."""

    def choose(self, trial: Trial, earlier_choices: EarlierChoices) -> Choice:
        """Chooses a setting.

        Args:
            trial: A function that trains the first seed with a setting, and returns its validation metrics.
            earlier_choices: What was chosen for the systems that came before this one.

        Returns:
            The choice.
        """


@dataclass(frozen=True)
class NoTuning:
    """This tuning keeps the recipe as it is."""

    def describe(self) -> str:
        """Returns an empty string, since there is nothing to say."""
        return ""

    def choose(self, trial: Trial, earlier_choices: EarlierChoices) -> Choice:
        """Chooses the recipe's own learning rates, with no trial."""
        return NO_CHOICE


@dataclass(frozen=True)
class BestRateScale:
    """This tuning tries several multiples of the recipe's learning rates.

    Attributes:
        scales: The multiples. Of those that score the same, the first is chosen.
    """

    scales: tuple[float, ...] = (1, 0.4)

    def describe(self) -> str:
        """Says how many rates are tried."""
        return f"at {len(self.scales)} rates"

    def choose(self, trial: Trial, earlier_choices: EarlierChoices) -> Choice:
        """Chooses by validation accuracy. On puzzles, the accuracy of single cells breaks a tie."""

        def score(scale: float) -> tuple[float, float]:
            metrics = trial(RateScale(scale)) or {}
            # A run that diverged has no metrics, and it loses even to an accuracy of 0.
            return metrics.get("accuracy", -1), metrics.get("cell_accuracy", 0)

        best_scale = max(self.scales, key=score)
        return Choice(RateScale(best_scale), {"rate_scale": best_scale})


@dataclass(frozen=True)
class BestWeightDecay:
    """This tuning tries several weight decays.

    Attributes:
        decays: The values. Of those that score the same, the first is chosen.
    """

    decays: tuple[float, ...]

    def describe(self) -> str:
        """Says how many decays are tried."""
        return f"at {len(self.decays)} weight decays"

    def choose(self, trial: Trial, earlier_choices: EarlierChoices) -> Choice:
        """Chooses by validation loss. A run that diverged loses to any other."""
        losses = {}
        for decay in self.decays:
            metrics = trial(WeightDecay(decay))
            if metrics is not None:
                losses[decay] = metrics["loss"]
        best = min(self.decays, key=lambda decay: losses.get(decay, math.inf))
        losses_by_name = {f"{decay:g}": loss for decay, loss in losses.items()}
        return Choice(WeightDecay(best), {"weight_decay": best, "tuning": losses_by_name})


@dataclass(frozen=True)
class WindowThenRate:
    """This tuning tries a sliding window against full attention, and then the better of the two at a lower rate.

    Attributes:
        window: The number of tokens in the sliding window.
        rate: The learning rate of the first two trials.
        lower_rate: The learning rate of the third trial.
    """

    window: int | None
    rate: float = 0.01
    lower_rate: float = 0.004

    def describe(self) -> str:
        """Says how many settings are tried."""
        return "in 3 settings"

    def choose(self, trial: Trial, earlier_choices: EarlierChoices) -> Choice:
        """Chooses by validation accuracy. A run that diverged counts as 0, and the earlier trial wins a tie."""
        accuracies: dict[WindowAndRate, float] = {}

        def try_setting(setting: WindowAndRate) -> None:
            metrics = trial(setting)
            accuracies[setting] = metrics["accuracy"] if metrics else 0.0

        try_setting(WindowAndRate(self.window, self.rate))
        try_setting(WindowAndRate(None, self.rate))
        better = max(accuracies, key=lambda setting: accuracies[setting])
        try_setting(WindowAndRate(better.window, self.lower_rate))

        best = max(accuracies, key=lambda setting: accuracies[setting])
        accuracies_by_name = {str(setting): accuracy for setting, accuracy in accuracies.items()}
        return Choice(best, {"setting": str(best), "tuning": accuracies_by_name})


@dataclass(frozen=True)
class SameChoiceAs:
    """This tuning takes over the setting of a system that was tuned earlier in the study.

    Attributes:
        comparison: The name of the comparison that the earlier system belongs to.
        label: The label of the earlier system.
    """

    comparison: str
    label: str

    def describe(self) -> str:
        """Says where the setting comes from."""
        return f"at the rate chosen for {self.label} on {self.comparison}"

    def choose(self, trial: Trial, earlier_choices: EarlierChoices) -> Choice:
        """Returns the earlier system's choice, with no trial."""
        return earlier_choices[self.comparison, self.label]
