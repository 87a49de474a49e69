"""From an app file to an `App`, and back."""
