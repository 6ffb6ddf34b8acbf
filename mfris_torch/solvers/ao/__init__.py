"""The paper's alternating optimization, in cvxpy, for one realization at a time."""
