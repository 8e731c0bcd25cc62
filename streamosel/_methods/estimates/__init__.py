"""How wrong the exponents and the vectors are."""
