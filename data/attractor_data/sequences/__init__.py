"""Reads and generates sequences with labels, for tasks whose answers are exactly right or wrong.

`reading` reads users' tables. `generators` has the tasks "cups" and "sums". `liars` generates stories of people who lie
or tell the truth, with names from `liar_names` and phrases from `liar_wordings`. `story_files` writes them to a file.
"""
