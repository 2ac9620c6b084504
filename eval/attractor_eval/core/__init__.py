"""Scores a causal language model on CORE, the suite of 22 tasks from DataComp-LM (DCLM), and on CORE-Extended.

`tasks` lists the tasks, `bundle` fetches their data, `scoring` judges one task's rows, `likelihoods` runs the model on
them, and `suite` puts these together.
"""

from .suite import core

__all__ = ["core"]
