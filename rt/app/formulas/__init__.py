"""The `[derived]` table: signals that formulas give."""
