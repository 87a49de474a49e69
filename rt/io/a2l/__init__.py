"""Reads an ECU's A2L file (ASAM MCD-2 MC).

Our own, since pya2ldb is under the GPL and slow, and the strict parsers refuse real files.
"""
