"""Reads and generates sequences with labels, for tasks whose answers are exactly right or wrong.

`reading` reads users' tables. `generators` has the tasks "cups" and "sums".
"""
