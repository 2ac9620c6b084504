"""Sets the limits past which input is refused at once, before it can exhaust memory or time.

`docs/reference/data.md` lists these limits for users.
"""

# The most characters in one record: a row of a table, or one value of a JSON array. Plain text has no limit.
MAX_RECORD_CHARACTERS = 2**26

# The most levels of lists and objects inside one another, in JSON and in YAML.
MAX_NESTING = 100

# The most values in a YAML file, counted as if every alias were written out.
MAX_YAML_VALUES = 10_000

# The most characters in one line of a puzzle file. That is enough for the largest maze together with its answer.
MAX_PUZZLE_LINE_CHARACTERS = 2**18
