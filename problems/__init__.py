"""The built-in problems, which are installed as a subpackage."""
