"""Scores a model on DCLM's CORE suite."""

from .suite import core

__all__ = ["core"]
