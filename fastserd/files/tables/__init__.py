"""Reads CSV files and data frames as columns of numbers and names, and writes CSV files.

Nothing here knows about MDPs; `problem/tables/` gives the columns their meaning. Start with
`table.py`, which defines what every reader returns.

From a file or a frame to a `Table`:
    readers.py      CSV files
    text.py         their encodings
    formats.py      files that are not text, such as Parquet
    frames.py       data frames
    frame_types.py  recognising the objects of pandas, Polars, Arrow and xarray
    header.py       which column plays which role

From the columns of a `Table` to arrays:
    numbers.py      numbers, with either decimal mark
    names.py        states, actions, episodes and other identifiers
    dates.py        dates and times
    ignored.py      warnings about columns that play no role

Writing:
    spreadsheet.py  CSV files whose labels a spreadsheet does not alter
"""
