"""Prints a benchmark's results as a table for the docs."""

import pandas as pd


def print_table(table, formats):
    """`formats` names the columns to show, each with its format. The index is the first column."""
    print("|", " | ".join([table.index.name, *formats]), "|")
    print("|---" + "|--:" * len(formats) + "|")
    for name, row in table.iterrows():
        cells = (
            "" if pd.isna(row[column]) else format(row[column], spec) for column, spec in formats.items()
        )
        print("|", " | ".join([str(name), *cells]), "|")
    print(flush=True)
