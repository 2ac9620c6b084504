"""The training loop, with its optimizers, checkpoints and run folder.

Start with `steps.py`. The loop trains any model on any data, and knows both only through `task.Task`.
"""
