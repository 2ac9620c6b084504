"""Serves one model by the OpenAI protocol, on transformers' server and its continuous batching."""

from .app import serve

__all__ = ["serve"]
