"""Perplexity, LAMBADA, CORE, solver sweeps and plots."""
