"""Opens the recipes and the runs of earlier releases. No other code knows how those releases differed from this one.

`recipes` brings a recipe's fields up to date, and `runs` does the same for the folder of a run that is resumed.
`liars` trains further the kind of model that the recipe of that name used to make.
"""
