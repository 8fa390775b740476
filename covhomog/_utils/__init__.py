"""Notes, options, threads and blocks, fitted state, docstring text and type aliases."""
