"""Discrete operators: from u at the patch's points to a residual at the own vertices, and its Jacobian."""
