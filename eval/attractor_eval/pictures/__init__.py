"""Plots, and shading in the terminal."""
