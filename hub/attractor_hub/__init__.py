"""Getting files and models in and out: reading, loading, conversion, model cards and push."""
