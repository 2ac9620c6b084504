"""What is refused, quickly, rather than read. `docs/data.md` lists these."""

MAX_LINE_CHARACTERS = 2**26  # of one record; plain text has no limit
MAX_NESTING = 100  # of lists and objects, in JSON and YAML
MAX_YAML_VALUES = 10_000  # with every alias written out
MAX_PUZZLE_CHARACTERS = 2**18  # of one line, which may hold the largest maze and its answer
