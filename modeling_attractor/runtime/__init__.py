"""What only the installed package has. None of it is saved with a model, and it imports the model's files."""
