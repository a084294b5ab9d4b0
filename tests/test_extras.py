import sys

import pytest

from firedrake_sphereot.extras import require


@pytest.mark.parametrize(
    ("module", "package", "extra"), [("PIL", "pillow", "pictures"), ("netCDF4", "netCDF4", "files")]
)
def test_a_missing_library_is_named_with_its_install_command(monkeypatch, module, package, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"This needs {package}.*pip install {package}.*\.\[{extra}\]"):
        require(module, "This")


def test_importing_the_package_loads_no_heavy_library(run_command):
    script = "import sys, firedrake_sphereot; print({'firedrake', 'numba', 'xarray', 'matplotlib'} & set(sys.modules))"
    assert run_command([sys.executable, "-c", script]).stdout.strip() == "set()"
