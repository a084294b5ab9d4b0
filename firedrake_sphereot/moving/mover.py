"""Moving a mesh so that its cells' areas follow a monitor."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..collective import notify
from ..densities import check_kind
from ..densities.function import base_mesh
from ..geometry import Array, centres, corner_turns, signed_areas
from ..solving.problem import OptimalTransportProblem
from ..solving.solver import OptimalTransportSolver, Report, refuse_annotation
from ..stencils.sphere import check_mesh
from .nodes import Folds, Nodes
from .transfer import Transfer

#: The version of what `MeshMover.save` writes.
_FORMAT = 1
_STORED = ("reference", "previous", "current")
#: Past this equidistribution, the mesh does not follow its monitor in any useful sense.
_POOR = 0.3
_CURE = "Use a finer mesh, or a monitor that is smoother or has a smaller ratio (see firedrake_sphereot.monitors)."


class TangledMeshError(fd.ConvergenceError):
    """The solution would turn cells inside out."""


@dataclass(frozen=True)
class MoveReport(Report):
    """A solve's report, with the quality of the mesh that it gave.

    Attributes
    ----------
    equidistribution, initial_equidistribution
        std / mean over cells of area × monitor / reference area, for the moved mesh and for the reference mesh.
    tangled_cells
        Always 0: a move that would tangle raises instead.
    """

    equidistribution: float
    initial_equidistribution: float
    tangled_cells: int


class MeshMover:
    """Moves a sphere mesh so that each cell's area is its first area over the monitor, up to one constant.

    Every move starts from the mesh as it was when the mover was made, so nothing drifts.

    Parameters
    ----------
    mesh
        A sphere of triangles or quadrilaterals with coordinates of any degree, or a shell extruded radially from one.
    monitor
        A positive density of any kind, or one from :mod:`firedrake_sphereot.monitors`. It is read again at each move,
        where the mesh then is, and may be replaced by assigning to ``monitor``.
    scheme, solver_parameters, options_prefix
        As for :class:`OptimalTransportSolver`.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        monitor: Any,
        scheme: str = "filtered",
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        refuse_annotation()
        surface = base_mesh(mesh)
        check_mesh(surface)
        reference = fd.Mesh(surface.coordinates.copy(deepcopy=True))
        self._problem = OptimalTransportProblem(fd.Function(fd.FunctionSpace(reference, "CG", 1)), 1.0, 1.0)
        self._problem._target_name = "monitor"
        self.monitor = monitor
        self._solver = OptimalTransportSolver(self._problem, scheme, solver_parameters, options_prefix)
        self._patch = patch = self._solver._patch
        # The surface comes first and the user's mesh last; they are one unless that is a shell.
        self._nodes = [Nodes(each, patch.own_points, patch.radius) for each in _with_surface(mesh)]
        self._folds = Folds(reference, patch.radius) if surface.coordinates.ufl_element().degree() > 1 else None
        self._transfer = Transfer(mesh)
        self._forecast: list[Array] = []

    @property
    def monitor(self) -> Any:
        """The monitor of the next move."""
        return self._problem.target

    @monitor.setter
    def monitor(self, monitor: Any) -> None:
        check_kind(monitor, "monitor")
        self._problem.target = monitor

    @property
    def snes(self) -> PETSc.SNES:
        """The PETSc SNES."""
        return self._solver.snes

    def new_coordinates(self) -> fd.Function:
        """Solve, and return a Function like ``mesh.coordinates``. The mesh is untouched."""
        return self._solve()[0][-1]

    @PETSc.Log.EventDecorator("SphereOTMove")
    def move(self) -> MoveReport:
        """Solve, check, and move the mesh in place.

        Raises
        ------
        firedrake.ConvergenceError
            If the solve fails or a cell would tangle. The mesh is then untouched.
        """
        coordinates, report = self._solve()
        for nodes, new in zip(self._nodes, coordinates, strict=True):
            nodes.assign(new)
        return report

    def velocity(self, dt: float) -> fd.Function:
        """The mesh velocity for ALE forms: the last move's displacement over `dt`, in the coordinates' space."""
        if not (np.isfinite(float(dt)) and float(dt) > 0):
            raise ValueError(f"dt must be a positive time, not {float(dt)}")
        nodes = self._nodes[-1]
        velocity = fd.Function(nodes.previous.function_space(), name="mesh_velocity")
        velocity.dat.data_wo[:] = (nodes.mesh.coordinates.dat.data_ro - nodes.previous.dat.data_ro) / float(dt)
        return velocity

    def transfer(self, *fields: fd.Function) -> None:
        """Remap fields in place, from the mesh before the last move to the mesh now, keeping their integrals."""
        results = [field.copy(deepcopy=True) if isinstance(field, fd.Function) else field for field in fields]
        for result in results:
            self._transfer(result, self._nodes[-1].previous)
        for field, result in zip(fields, results, strict=True):
            field.dat.data_wo[:] = result.dat.data_ro

    def save(self, checkpoint: fd.CheckpointFile, idx: int | None = None) -> None:
        """Store the mesh and all that later moves depend on. `idx` numbers several states in one file."""
        potential = fd.Function(fd.FunctionSpace(self._nodes[0].mesh, "CG", 1))
        potential.dat.data_wo[:] = self._problem.u.dat.data_ro
        checkpoint.save_mesh(self._nodes[-1].mesh)
        checkpoint.save_function(potential, idx, "sphereot_potential")
        for k, nodes in enumerate(self._nodes):
            current = nodes.mesh.coordinates.copy(deepcopy=True)
            for name, field in zip(_STORED, (nodes.reference, nodes.previous, current), strict=True):
                checkpoint.save_function(field, idx, f"sphereot_{name}_{k}")
        checkpoint.require_group("/sphereot")
        checkpoint.set_attr("/sphereot", "format", _FORMAT)

    @classmethod
    def load(
        cls, checkpoint: fd.CheckpointFile, mesh: fd.MeshGeometry, monitor: Any, idx: int | None = None, **options: Any
    ) -> "MeshMover":
        """The saved mover, for the `mesh` loaded from that checkpoint, which is put where it was when saved.

        `options` are the constructor's.
        """
        if "/sphereot" not in checkpoint.h5pyfile:
            raise ValueError(f"{checkpoint.filename} holds no mover: write one with MeshMover.save")
        if (version := checkpoint.get_attr("/sphereot", "format")) > _FORMAT:
            raise ValueError(f"{checkpoint.filename} holds a mover of format {version}: upgrade firedrake-sphereot")
        meshes = _with_surface(mesh)
        potential = checkpoint.load_function(meshes[0], "sphereot_potential", idx)
        reference, previous, current = (
            [checkpoint.load_function(each, f"sphereot_{name}_{k}", idx) for k, each in enumerate(meshes)]
            for name in _STORED
        )
        found = [each.coordinates.copy(deepcopy=True) for each in meshes]
        try:
            for each, coordinates in zip(meshes, reference, strict=True):
                each.coordinates.assign(coordinates)
            mover = cls(mesh, monitor, **options)
        finally:
            for each, coordinates in zip(meshes, found, strict=True):
                each.coordinates.assign(coordinates)
        mover._problem.u.dat.data_wo[:] = potential.dat.data_ro
        for nodes, before, now in zip(mover._nodes, previous, current, strict=True):
            nodes.assign(before)
            nodes.assign(now)
        return mover

    def _solve(self) -> tuple[list[fd.Function], MoveReport]:
        patch, potential = self._patch, self._problem.u
        start = potential.dat.data_ro.copy()
        report, data = self._solver._solve(True, *self._forecast)
        vertices = self._solver.transport_map.dat.data_ro / patch.radius
        coordinates = [nodes.follow(vertices) for nodes in self._nodes]
        corners = np.column_stack([patch.with_ghosts(axis) for axis in vertices.T])[patch.cells[: patch.own_cell_count]]

        # The patch's cells are anticlockwise on the reference mesh.
        tangled = ~(corner_turns(corners) > 0).all(axis=1)
        if self._folds:
            tangled |= self._folds(coordinates[0])
        if count := int(patch.sum(tangled)):
            potential.dat.data_wo[:] = start
            raise TangledMeshError(
                f"the monitor is sharper than this mesh can resolve: the move would tangle {count} "
                f"cell{'s' * (count > 1)}, one near {patch.worst(tangled, centres(corners))[1]}. {_CURE}"
            )
        # A monitor that moves steadily is likely to change the potential by as much again.
        if report.iterations and patch.sum(start != 0):
            self._forecast = [2 * potential.dat.data_ro - start]
        after = self._variation(signed_areas(corners) / patch.cell_areas * np.exp(data.target.log(centres(corners))))
        if after > _POOR:
            notify(f"the mesh follows its monitor poorly: equidistribution is {after:.2f}. {_CURE}")
        before = self._variation(data.target.at_cell_centres())
        return coordinates, MoveReport(
            **asdict(report), equidistribution=after, initial_equidistribution=before, tangled_cells=count
        )

    def _variation(self, values: Array) -> float:
        """std / mean over all ranks' cells."""
        count = self._patch.comm.allreduce(len(values))
        mean = self._patch.sum(values) / count
        return float(np.sqrt(self._patch.sum((values - mean) ** 2) / count) / mean)


def _with_surface(mesh: fd.MeshGeometry) -> list[fd.MeshGeometry]:
    return [base_mesh(mesh), mesh] if mesh.extruded else [mesh]
