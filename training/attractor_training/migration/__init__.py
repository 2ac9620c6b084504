"""All that opens the recipes and runs that earlier releases stored. No other code knows of those releases."""
