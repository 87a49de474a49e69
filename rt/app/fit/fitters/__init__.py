"""One module for each thing that can be fitted. Each is found by itself, and has:

BLOCK_TYPES: the types of block that it fits;
fit(job, task) -> Finding, which is called for each such block of the app;
extra_inputs(app, reference) -> {name: table}, if it needs more than the app reads.
"""
