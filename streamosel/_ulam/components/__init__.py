"""Finding u and v in a file: which variables, which level, and where their points lie."""
