"""Labelled sequences, read or generated."""
