"""The public solvers: they check a request, project memory, call a method and write the result."""
