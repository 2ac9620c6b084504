"""Draws what a model and its solver do.

- `figures` has the style that all plots share, and saves them.
- `plots` shows a language model's solver, and `training_plots` shows training runs.
- `grids` shows a puzzle, and its answer as that forms.
- `held_steps` shows the step that a model holds after each sentence of a question, iteration by iteration.
- `shading` colours a text in the terminal by the iterations of each token.
"""
