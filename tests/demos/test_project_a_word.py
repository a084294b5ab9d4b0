import re
import runpy
from pathlib import Path

import pytest
import trimesh
from mpi4py import MPI

DEMO = Path(__file__).resolve().parents[2] / "demos" / "project_a_word.py"


@pytest.mark.parallel([1, 2])
def test_a_sharp_letter_is_projected(shared_tmp, capsys):
    assert runpy.run_path(DEMO)["project_a_word"]("T", shared_tmp, level=4, rays=200_000) == 0
    printed = MPI.COMM_WORLD.bcast(capsys.readouterr().out)
    blur, misplaced = map(float, re.search(r"blur: (.*)°, with (.*)% misplaced", printed).groups())
    assert blur < 2  # The letter's strokes are 9° wide.
    assert misplaced <= 10
    assert trimesh.load(shared_tmp / "word.stl").is_watertight
