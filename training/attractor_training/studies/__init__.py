"""The paper's comparisons: which runs each takes, how they are measured, and the report."""
