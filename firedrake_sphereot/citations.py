"""The method's papers, for PETSc's ``-citations``."""

from functools import cache

import petsctools

_PAPERS = {
    "HamfeldtTurnquist2022": """@article{HamfeldtTurnquist2022,
  author = {Hamfeldt, Brittany Froese and Turnquist, Axel G. R.},
  title = {A convergence framework for optimal transport on the sphere},
  journal = {Numerische Mathematik},
  year = {2022}
}
""",
    "FroeseOberman2013": """@article{FroeseOberman2013,
  author = {Froese, Brittany D. and Oberman, Adam M.},
  title = {Convergent filtered schemes for the {Monge-Amp\\`ere} partial differential equation},
  journal = {SIAM Journal on Numerical Analysis},
  year = {2013}
}
""",
}


@cache
def cite() -> None:
    for key, entry in _PAPERS.items():
        petsctools.add_citation(key, entry)
        petsctools.cite(key)
