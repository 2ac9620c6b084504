"""A recipe describes a training run: its task, model, data, length and optimizer.

- `schema` defines the fields, and `shipped` finds the YAML files in the folders beside this one.
- `loading` turns a file and flags into a recipe. It uses `files`, `replacements`, `saved_models`, `presets`,
  `validation`, `sources` and `conflicts`, in that order.
- `storing` gives the forms in which a run's folder and its model card keep a recipe.
- `plan`, `memory`, `costs` and `timing` work out what a run would take, for `--dry_run`.
"""
