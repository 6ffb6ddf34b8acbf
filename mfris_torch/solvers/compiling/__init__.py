"""Running a step as fused native code: traced from the eager source, rewritten, and compiled.

docs/architecture.md says what a step may do.
"""
