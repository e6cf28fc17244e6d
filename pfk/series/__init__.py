"""Read one series from a file as people save it. docs/files.md gives the rules.

`sources` turns bytes into rows of cells, `delimiters` splits text, `cells` reads numbers and
dates, and `table` finds the series among the rows.
"""
