"""Lists the ordinary first names that generated stories give their people."""

FIRST_NAMES = """
Ann Bo Cy Di Ed Flo Gus Hal Ida Jo Kim Lee Max Ned Pat Ray Tom Val Zoe Aaron Abby Adam Amir Anna Ben Beth Carl Chen
Chloe Dan Diana Dylan Elena Eli Emma Eric Fatima Felix Fiona Frank Grace Greg Hannah Harry Henry Hugo Ian Irene Isaac
Ivan Jack Jane Jill Joel Jorge Julia Karen Kate Kenji Laura Leo Liam Lily Lucy Luis Maria Mark Maya Mei Mia Nadia Nina
Noah Nora Olga Omar Oscar Paul Peter Priya Quinn Rita Rosa Ruth Sara Sean Simon Sofia Tara Theo Tina Uma Vera Victor
Walt Wendy Yara Yusuf Zack
""".split()
# The small tasks take their people from these.
FEW_NAMES = FIRST_NAMES[:24]
