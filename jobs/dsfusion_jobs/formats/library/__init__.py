"""A saved library of templates. docs/library.md gives the format."""
