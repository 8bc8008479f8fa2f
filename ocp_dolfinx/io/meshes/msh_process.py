"""A script: open a .msh file with gmsh, and pickle its nodes and elements.

It has a process of its own because gmsh keeps global state, which the caller may be using, and
can crash on a damaged file. It must not import the package, which would start MPI.
"""

import pickle
import sys
from pathlib import Path
from typing import Any


def load(path: str, version: str) -> dict[str, Any]:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # Version 2 gives each element its own group, which gmsh would extend to the element's whole
    # entity. Reading group numbers as entity numbers keeps them apart.
    by_element = version.startswith("2")
    gmsh.option.setNumber("Mesh.SwitchElementTags", by_element)
    gmsh.open(path)
    model, blocks = gmsh.model, []
    for dim, entity in model.getEntities():
        numbers = [entity] if by_element else model.getPhysicalGroupsForEntity(dim, entity)
        numbers = [abs(int(number)) for number in numbers if number]
        groups = tuple((model.getPhysicalName(dim, number) or None, number) for number in numbers)
        for kind, _, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
            name, _, _, size, reference, _ = model.mesh.getElementProperties(kind)
            blocks.append((name.split()[0], reference, nodes.reshape(-1, size), groups))
    numbers, points, _ = model.mesh.getNodes(returnParametricCoord=False)
    dim = max((dim for dim, _ in model.getEntities()), default=0)
    return {"numbers": numbers, "points": points.reshape(-1, 3), "blocks": blocks, "dim": dim}


if __name__ == "__main__":
    source, version, target = sys.argv[1:]
    try:
        content = load(source, version)
    except (ImportError, OSError) as error:
        content = {"unavailable": str(error)}
    except UnicodeDecodeError:
        content = {"damaged": "the name of a group is not UTF-8; save the file in that encoding"}
    except Exception as error:  # gmsh raises nothing more specific.
        content = {"damaged": str(error)}
    Path(target).write_bytes(pickle.dumps(content))
