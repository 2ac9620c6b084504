"""Reads and generates worked examples, which are questions with a step for each sentence, and an answer.

`examples.py` defines them, and `reading.py` reads a user's files. `generators.py` lists the tasks that this package can
make up, each of which has a file of its own, and `story_files.py` saves such examples.
"""
