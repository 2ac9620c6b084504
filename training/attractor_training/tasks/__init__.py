"""A task gives the training loop a model, and the batches, the loss and the validation for one kind of data.

| Task | Data | Start reading at |
|---|---|---|
| `TextTask` | text or conversations, for a model of our own | `text.py` |
| `PretrainedTask` | the same, for an attractor on a pretrained backbone | `pretrained.py` |
| `SequenceTask` | sequences with labels | `sequences.py` |
| `WorkedExamplesTask` | questions with their steps, for an attractor on a pretrained backbone | `worked_examples.py` |
| `PuzzleTask` | Sudokus and mazes | `puzzles.py` |

`opening.py` chooses the task of a recipe, which holds the settings of a run.
"""
