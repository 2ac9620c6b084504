"""Text, labelled sequences and puzzles: a batch, a loss and a validation each."""
