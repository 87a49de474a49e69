"""TOML for app and scenario files: checked tables, quantities, `extends` and `--set`."""
