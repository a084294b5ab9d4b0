"""Make the meshes in this folder: ``python meshes/make_meshes.py [FOLDER]``."""

import sys
from pathlib import Path

import meshio
import netCDF4
import numpy as np
from scipy.spatial import ConvexHull


def unit(points):
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


def delaunay(points):
    """Triangles that run anticlockwise, in an order that does not depend on Qhull's."""
    triangles = np.sort(ConvexHull(points).simplices, axis=1)
    clockwise = np.linalg.det(points[triangles]) < 0
    triangles[clockwise] = triangles[clockwise][:, [0, 2, 1]]
    return np.unique(triangles, axis=0)


def write_gmsh_sphere(path, vertices=800):
    """Unstructured triangles: random points, evened out by moving each to the centre of the triangles around it."""
    points = unit(np.random.default_rng(0).normal(size=(vertices, 3)))
    for _ in range(60):
        triangles = delaunay(points)
        moments = np.linalg.det(points[triangles])[:, None] * points[triangles].sum(axis=1)
        points = np.zeros_like(points)
        np.add.at(points, triangles, moments[:, None])
        points = unit(points)
    triangles = delaunay(points)
    tags = [np.ones(len(triangles), dtype=int)]
    mesh = meshio.Mesh(
        points,
        [("triangle", triangles)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"sphere": np.array([1, 2])},
    )
    meshio.write(path, mesh, file_format="gmsh22", binary=False)


def write_ugrid_cubed_sphere(path, n=12):
    """An equiangular cubed sphere with n × n cells on each panel, and indices from 1."""
    i, j = np.mgrid[:n, :n].reshape(2, -1, 1)
    top = np.stack(np.broadcast_arrays(2 * (i + [0, 1, 1, 0]) - n, 2 * (j + [0, 0, 1, 1]) - n, n), axis=-1)
    corners = np.concatenate([np.roll(panel, k, axis=-1) for panel in (top, -top[:, ::-1]) for k in range(3)])
    lattice, faces = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    nodes, faces = unit(np.tan(np.pi / 4 * lattice / n)), faces.reshape(-1, 4)

    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.setncatts({"Conventions": "UGRID-1.0", "title": f"Equiangular cubed sphere C{n}"})
        file.createDimension("corner", 4)
        topology = file.createVariable("cube", "i4")
        topology.setncatts({"cf_role": "mesh_topology", "topology_dimension": 2, "face_node_connectivity": "corners"})
        for place, (x, y, z) in {"node": nodes.T, "face": nodes[faces].sum(axis=1).T}.items():
            file.createDimension(place, len(x))
            topology.setncattr(f"{place}_coordinates", f"{place}_lon {place}_lat")
            angles = ("longitude", "east", np.arctan2(y, x)), ("latitude", "north", np.arctan2(z, np.hypot(x, y)))
            for name, direction, angle in angles:
                variable = file.createVariable(f"{place}_{name[:3]}", "f8", place)
                variable.setncatts({"standard_name": name, "units": f"degrees_{direction}"})
                variable[:] = np.degrees(angle)
        connectivity = file.createVariable("corners", "i4", ("face", "corner"))
        connectivity.setncatts({"cf_role": "face_node_connectivity", "start_index": 1})
        connectivity[:] = faces + 1


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    write_gmsh_sphere(folder / "sphere.msh")
    write_ugrid_cubed_sphere(folder / "cubed_sphere.nc")
