"""Every saved format. docs/files.md describes them."""
