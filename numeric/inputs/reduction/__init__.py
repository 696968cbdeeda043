"""The reduction of a table to cells: in memory, from summaries, or inside a lazy engine."""
