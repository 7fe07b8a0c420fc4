"""Every saved format. docs/saving.md describes them."""
