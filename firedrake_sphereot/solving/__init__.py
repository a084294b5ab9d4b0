"""The public pair, and the route from a problem to its solution."""
