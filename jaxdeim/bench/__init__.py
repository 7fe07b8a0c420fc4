"""The jobs of `jaxdeim bench`, and how each is checked and timed."""
