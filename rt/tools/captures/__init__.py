"""What the commands `inspect`, `decode` and `export` do."""
