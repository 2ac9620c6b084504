"""Reads Sudoku and mazes from users' files, and generates new ones.

Start with `sources.read_puzzles`. Reading has two stages. First a reader finds each puzzle's text, as a `Record`.
`text_files` does that for lines of text, with `table_lines`, `sudoku_lines` and `maze_lines`. `structured_files` does
it for JSON, parquet, Arrow and NumPy. Then `Record.parsed`, in `record`, checks the text and makes tensors of it.
`symbols` recognizes the many ways of writing a cell, and `generators` makes new puzzles.
"""
