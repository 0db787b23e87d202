"""Declarations: the specification, the stored formats, errors, presets. Imports no other layer."""

VERSION = "0.2.0"
