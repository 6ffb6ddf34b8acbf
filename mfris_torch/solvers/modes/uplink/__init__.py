"""The steps of scouting, on the dual uplink. docs/method.md derives them.

Everything here is real arithmetic or goes through `lanes`, and reads nothing on the host, so
`torch.compile` can fuse it.
"""
