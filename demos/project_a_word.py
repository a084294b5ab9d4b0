"""A mirror that writes a word on the floor, with the light of a bare Lambertian lamp.

The lamp faces up into the mirror. Where the word has a gap, the mirror has a crease, across which the reflected rays
jump. A mesh can only round a crease off, so the design starts from a blurred word on a floor of stray light, and
sharpens it for as long as Newton's method converges. A ray tracer then shoots rays at the facets as they are exported.

Run ``python demos/project_a_word.py [WORD]``, alone or under mpiexec, and look at output/word.png.
"""

import sys
from pathlib import Path

from mpi4py import MPI
from PIL import Image, ImageDraw, ImageFont, ImageOps

from firedrake_sphereot.cli import main


def lettering(word):
    """The word in white on black. Bold letters survive a blur best."""
    style = {"font": ImageFont.load_default(240), "stroke_width": 5}
    left, top, right, bottom = style["font"].getbbox(word, stroke_width=style["stroke_width"])
    picture = Image.new("L", (right - left, bottom - top))
    ImageDraw.Draw(picture).text((-left, -top), word, fill=255, **style)
    return ImageOps.expand(picture, 20)


def project_a_word(word="LIGHT", folder="output", level=6, span=60, rays=4_000_000):
    """Write the mirror and a picture of its light in `folder`, and return the command's exit status."""
    folder = Path(folder)
    if MPI.COMM_WORLD.rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
        lettering(word).save(folder / "lettering.png")
    arguments = ["reflector", folder / "lettering.png", "--span", span, "--level", level, "--rays", rays]
    arguments += ["--thickness", 2, "-o", folder / "word.stl", "-o", folder / "word.png"]
    return main([str(argument) for argument in arguments])


if __name__ == "__main__":
    sys.exit(project_a_word(*sys.argv[1:2]))
