site_name: firedrake-sphereot
use_directory_urls: false
nav:
  - Start: index.md
  - Moving a model's mesh: moving-meshes.md
  - Grid files: grid-files.md
  - Reflectors: reflectors.md
  - Schemes and failures: schemes.md
  - Method: method.md
  - Figures: figures.md
  - API: api.md
  - Contributing: contributing.md
