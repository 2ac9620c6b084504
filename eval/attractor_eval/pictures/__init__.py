"""Draws what a model and its solver do.

- `figures` has the style that all plots share, and saves them.
- `plots` shows a language model's solver, and `training_plots` shows training runs.
- `grids` shows a puzzle, and its answer as that forms.
- `beliefs` shows how a model makes up its mind about a story of liars, such as "Ann lies. Bo says Ann lies."
- `shading` colours a text in the terminal by the iterations of each token.
"""
