"""Documents, and random access to a corpus of them."""
