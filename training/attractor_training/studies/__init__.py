"""Studies compare Attractor models with baselines, by training every system and reporting tables and a plot.

One runner (`runner.py`) trains every study, and one writer (`report.py`) saves its report. A study only describes
itself to them, through the interface in `study.py`. `catalog.py` lists the studies by name. There are three kinds:

- `recipe_study.py` compares shipped recipes by their validation scores and costs. `variants.py` says which recipes.
- `reasoning.py` tests models of generated tasks far past the lengths that they trained on.
- `worked.py` tests a model that learns from worked examples, such as those of the web of lies.

To add a comparison of shipped recipes, write a function in `variants.py` and add an entry to `catalog.py`.

A system is one of the models that a study compares. A recipe holds the settings of a training run, and a shipped one
comes with the package. The web of lies is a task of stories such as "Ann lies. Bo says Ann lies. Does Bo tell the
truth?"
"""
