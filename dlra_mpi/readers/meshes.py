"""Read Gmsh and VTK meshes with the optional package meshio."""

import io
import re
from collections.abc import Callable
from contextlib import redirect_stderr
from pathlib import Path

from ..base.errors import InputError
from ..models.meshes import Mesh, mesh_of

# The name of meshio's module for a format → the pattern that starts a file of that format.
_SIGNATURES = {
    "gmsh": re.compile(rb"\$(MeshFormat|Comments)\s"),
    "vtk": re.compile(rb"# vtk DataFile Version"),
    "vtu": re.compile(rb"(?s)(\xef\xbb\xbf)?\s*(<[?!].*?>\s*)?<VTKFile"),
}
_CELL_COUNT = re.compile(rb"\nCELL_TYPES +(\d+)")
# Advice for the user when meshio cannot read a file of this format.
_FIXES = {
    "gmsh": "save it from Gmsh again, as version 2.2 or without Mesh.SaveAll",
    "vtk": "save it as an unstructured grid",
    "vtu": "save it as one unstructured grid, a .vtu file",
}


def mesh_format(path: Path) -> str | None:
    """Return "gmsh", "vtk" or "vtu" if the file is a mesh, and None otherwise."""
    if not path.is_file():
        return None
    with open(path, "rb") as file:
        head = file.read(1024)
    return next((kind for kind, start in _SIGNATURES.items() if start.match(head)), None)


def read_mesh(path: Path, kind: str, warn: Callable[[str], None]) -> Mesh:
    """Read the cells and the nodes, in the file's order. `kind` is the result of `mesh_format`."""
    try:
        import meshio
    except ImportError:
        raise InputError("it is a mesh, and meshes need meshio: run `pip install meshio`") from None
    # meshio.read picks the format by the file name and exits the process on an error, so call the
    # format's own reader.
    with redirect_stderr(io.StringIO()) as printed:
        try:
            mesh = getattr(meshio, kind).read(path)
        except Exception as error:  # a damaged file raises errors of many types
            cause = str(error)[:200] or type(error).__name__
            raise InputError(
                f"meshio cannot read it ({cause}). If it is not damaged or cut off, {_FIXES[kind]}"
            ) from None
    remarks = " ".join(printed.getvalue().split())
    if "not closed" in remarks:
        raise InputError(f"it is damaged or cut off (meshio: {remarks[:200]})")
    # meshio skips cells of unknown types. Of a VTU file with several <Piece> elements, it keeps
    # only the cells of the last.
    if "cannot handle" in remarks or (kind == "vtu" and path.read_bytes().count(b"<Piece ") > 1):
        warn(
            "meshio reads only some of its cells, so figures are drawn from its nodes alone. "
            "Save it as one piece of triangles or tetrahedra"
        )
        mesh.cells = []
    elif kind == "vtk":
        declared, count = _CELL_COUNT.search(path.read_bytes()), sum(map(len, mesh.cells))
        if declared and count < int(declared[1]):
            raise InputError(f"it is cut off: it has {count} of its {int(declared[1])} cells")
    return mesh_of(mesh)
