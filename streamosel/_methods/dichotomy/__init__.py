"""Exponential dichotomies: their spectrum, their least-squares problem, and vectors from it."""
