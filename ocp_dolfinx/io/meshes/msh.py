"""gmsh's .msh files, read by gmsh itself."""

import codecs
import pickle
import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import numpy as np

from ...meshes.arrays import MeshArrays, Numbers
from ...runtime.errors import InputError
from ...runtime.parallel import Array
from .blocks import Block, Reading, combine, top_dimension
from .partition_groups import rejoined

_CELL_TYPES = {"Line": "interval"}
_HEADER = re.compile(rb"\$MeshFormat\s+(\d[.\d]*)\s+([01])\s")
_PERIODIC = re.compile(rb"\n\$Periodic\r?\n(?!0\s*\$EndPeriodic)")


def read_gmsh(path: Path) -> Reading:
    """Read version 2.2 or 4.1, text or binary, whole and on this rank alone."""
    data, version = _checked(path.read_bytes())
    content = _open_with_gmsh(data, version)
    order = np.argsort(content["numbers"])
    numbers, blocks, references = content["numbers"][order], [], {}
    for name, reference, nodes, groups in content["blocks"]:
        cell_type = _CELL_TYPES.get(name, name.lower())
        references[cell_type, nodes.shape[1]] = reference
        blocks.append(Block(cell_type, np.searchsorted(numbers, nodes), groups))
    dim = top_dimension(MPI.COMM_SELF, blocks)
    if dim < content["dim"]:
        part = "Surface" if content["dim"] == 2 else "Volume"
        raise InputError(
            f"its geometry is {content['dim']}D but its cells are {dim}D. gmsh saves only what is "
            f"in a physical group, so add a Physical {part} and mesh it in {content['dim']}D; or, "
            f"to solve on the {dim}D cells, remove every {part.lower()} from the geometry"
        )
    blocks, doubts = rejoined(blocks, content["names"], has_interfaces=version.startswith("2"))
    arrays, losses = combine(MPI.COMM_SELF, content["points"][order], blocks)
    losses += doubts
    reference = references[arrays.cell_type, arrays.cells.shape[1]].reshape(-1, dim)
    if _PERIODIC.search(data):
        losses.append("its periodicity is ignored, so the periodic sides are ordinary boundaries")
    filled, partitions = content["partitions"]
    if filled == 1 < partitions:
        losses.append(
            f"it holds only one of {partitions} partitions; for the whole mesh, "
            "set Mesh.PartitionSplitMeshFiles = 0"
        )
    return replace(arrays, cells=arrays.cells[:, _node_order(arrays, reference)]), losses


def _checked(data: bytes) -> tuple[bytes, str]:
    """The file as gmsh expects it, and its version. gmsh would run anything else as a script."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    data = re.sub(rb"\A(\$Comments.*?\$EndComments\s*)+", b"", data, flags=re.DOTALL)
    header = _HEADER.match(data)
    if header is None:
        raise InputError(
            "it is empty or truncated"
            if b"$MeshFormat".startswith(data[:11]) and len(data) < 20
            else "it does not start with $MeshFormat, so it is not a gmsh mesh of version 2 or 4"
        )
    if header[2] == b"0":
        data = b"\n".join(filter(None, map(bytes.strip, data.splitlines()))) + b"\n"
    # gmsh accepts many files that stop early, and returns a part of the mesh.
    if b"$EndElements" not in data or not re.search(rb"\$End\w+\s*\Z", data[-200:]):
        raise InputError("it is truncated, or has no $Elements section")
    return data, header[1].decode()


def _open_with_gmsh(data: bytes, version: str) -> dict[str, Any]:
    script = Path(__file__).with_name("msh_process.py")
    with tempfile.TemporaryDirectory() as folder:
        # A copy also keeps gmsh from running the script NAME.msh.opt beside the original.
        source, target = Path(folder, "mesh.msh"), Path(folder, "mesh.pickle")
        source.write_bytes(data)
        done = subprocess.run(
            [sys.executable, "-P", script, source, version, target],
            stdin=subprocess.DEVNULL,
            capture_output=True,
        )
        if done.returncode:
            raise InputError(f"it is damaged: gmsh stopped with status {done.returncode}")
        content = pickle.loads(target.read_bytes())
    if "unavailable" in content:
        raise InputError(
            f"gmsh does not load ({content['unavailable']}). It needs `pip install gmsh` and, on "
            "Debian or Ubuntu, `apt-get install libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 "
            "libxinerama1`. XDMF files need neither"
        )
    if "damaged" in content:
        raise InputError(f"it is damaged: {content['damaged'].replace(str(source), 'the file')}")
    return content


def _node_order(arrays: MeshArrays, reference: Array) -> Numbers:
    """Match the nodes of gmsh's reference cell to DOLFINx's by position, for any degree."""
    element = basix.create_element(
        basix.ElementFamily.P,
        basix.CellType[arrays.cell_type],
        arrays.degree,
        basix.LagrangeVariant.equispaced,
    )
    reference = (reference - reference.min()) / np.ptp(reference)
    return np.linalg.norm(element.points[:, None] - reference, axis=2).argmin(axis=1)
