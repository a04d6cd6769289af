"""Reads recorded tracks of moving obstacles from files, and replays them.

`reader.read_tracks` goes from a file's bytes to text (`formats`), to a table of cells
(`text_table` and `preamble`), to a role for each column (`roles` and `columns`), and to numbers
(`cells`, `ids` and `clock`). The result is a `replay.Tracks`.
"""
