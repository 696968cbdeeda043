"""Data frames as tables: those in memory, and the lazy ones that stay in their engines."""
