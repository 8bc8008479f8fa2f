from hypothesis import settings

import ocp_dolfinx  # noqa: F401  (loads MPI before any test imports DOLFINx)

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")
