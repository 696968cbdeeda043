"""File formats: text, workbooks and statistical packages' files, each read into a table."""
