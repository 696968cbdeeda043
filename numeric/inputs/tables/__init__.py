"""The table that every source becomes, and its columns read as labels, factors or numbers."""
