"""A dense model of the Hessian, on a basis that the sweeps' own snapshots span."""
