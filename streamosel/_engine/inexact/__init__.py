"""The errors of the matrices, and the perturbed twin that shows their effect."""
