"""The built-in problems. A wheel has them at `ocp_dolfinx.problems`."""
