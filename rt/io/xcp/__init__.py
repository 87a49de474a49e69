"""The XCP master (ASAM MCD-1 XCP), by which an app reads and bypasses an ECU's variables.

Our own, since pyxcp owns its transport, its threads and its clock: it could neither pass the
gateway's gate nor run in lockstep.
"""
