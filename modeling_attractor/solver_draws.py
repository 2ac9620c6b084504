"""Makes a random map a function: with dropout in it, every pass of a solve must draw the same masks."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class SameDraws:
    """Calls a function from one state of the generators, whatever in it draws from them."""

    def __init__(self, devices: set[torch.device]) -> None:
        self._devices = sorted(devices - {torch.device("cpu"), torch.device("meta")}, key=str)
        self._start: list[Tensor] = []
        self.drew = False  # whether the first call used them

    def _states(self) -> list[Tensor]:
        return [torch.get_rng_state(), *(torch.get_device_module(on).get_rng_state(on) for on in self._devices)]

    def __call__(self, function: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        if not self._start:
            self._start = self._states()
            result = function(*arguments, **named)
            self.drew = [state.tolist() for state in self._start] != [state.tolist() for state in self._states()]
            return result
        if self.drew:
            torch.set_rng_state(self._start[0])
            for device, state in zip(self._devices, self._start[1:], strict=True):
                torch.get_device_module(device).set_rng_state(state, device)
        return function(*arguments, **named)
