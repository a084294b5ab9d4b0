"""The method's papers, for PETSc's ``-citations``."""

from functools import cache

import petsctools

_PAPERS = {
    "HamfeldtTurnquist2021": """@misc{HamfeldtTurnquist2021,
  author = {Hamfeldt, Brittany Froese and Turnquist, Axel G. R.},
  title = {A convergence framework for optimal transport on the sphere},
  eprint = {2103.05739},
  archivePrefix = {arXiv},
  year = {2021}
}
""",
    "FroeseOberman2013": """@article{FroeseOberman2013,
  author = {Froese, Brittany D. and Oberman, Adam M.},
  title = {Convergent filtered schemes for the {Monge-Amp\\`ere} partial differential equation},
  journal = {SIAM Journal on Numerical Analysis},
  volume = {51},
  pages = {423--444},
  doi = {10.1137/120875065},
  year = {2013}
}
""",
}


@cache
def cite() -> None:
    for key, entry in _PAPERS.items():
        petsctools.add_citation(key, entry)
        petsctools.cite(key)
