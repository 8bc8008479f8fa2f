"""Find a way to render. Without OpenGL VTK may crash, so each way is tried in a child process."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_CHOICE = "VTK_DEFAULT_OPENGL_WINDOW"
_X11, _EGL, _OSMESA = "vtkXOpenGLRenderWindow", "vtkEGLRenderWindow", "vtkOSOpenGLRenderWindow"
_LAUNCHERS = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "I_MPI_", "MPI_", "SLURM_")
_PROBE = """
import resource
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.Initialize()
if window.GetInitialized():
    print(window.GetClassName())
"""


@cache
def working_window() -> str | None:
    """The name of a VTK render window that works here, if there is one."""
    inherited = {key: value for key, value in os.environ.items() if not key.startswith(_LAUNCHERS)}
    # VTK goes on to the next kind if the library is missing, but not if its driver crashes.
    for choice in ({}, {_CHOICE: _EGL}, {_CHOICE: _OSMESA}):
        try:
            probe = subprocess.run(
                [sys.executable, "-P", "-c", _PROBE],
                env=inherited | choice,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                timeout=60,
            )
        except (OSError, subprocess.TimeoutExpired):
            continue
        if probe.returncode == 0 and probe.stdout.split():
            return probe.stdout.split()[-1]
    return None


def can_open_window() -> bool:
    return working_window() not in (None, _EGL, _OSMESA)


@contextmanager
def working_opengl() -> Iterator[None]:
    """Steer VTK straight to the window that works, since it warns about each one that fails."""
    window, settings = working_window(), {"EGL_LOG_LEVEL": "fatal"}
    if window in (_X11, _EGL, _OSMESA):
        settings[_CHOICE] = window
    before = {key: os.environ[key] for key in settings if key in os.environ}
    os.environ.update(settings)
    try:
        yield
    finally:
        for key in settings:
            del os.environ[key]
        os.environ.update(before)
