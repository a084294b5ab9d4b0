"""Moving a mesh, and the fields on it."""
