"""Study specification, readers, validation and the partition format. Imports no other layer."""

VERSION = "0.2.0"
