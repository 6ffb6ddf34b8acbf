"""The paper's single-user capacity analysis."""
