"""Vertex neighbourhoods and their weights. This is the only part that knows about ranks and ghosts.

Every stencil acts on differences u(y) − u(x), so that constants vanish exactly.
"""
