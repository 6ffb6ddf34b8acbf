"""The steps of scouting, on the dual uplink. docs/method.md derives them.

Nothing here reads a value on the host, so all of it can be compiled.
"""
