"""Solutions and checkpoints in versioned HDF5 files."""
