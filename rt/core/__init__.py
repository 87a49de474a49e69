"""Signals, blocks, the scheduler and the supervisor. Knows no engine and no bus."""
