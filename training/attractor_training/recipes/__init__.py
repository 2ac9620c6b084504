"""The fields of a recipe, the shipped ones, and what a run would take."""
