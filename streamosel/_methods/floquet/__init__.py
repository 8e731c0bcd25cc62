"""The leading eigenpairs of the product over one period, which is never formed."""
