"""The nearest correlation matrix of low rank."""
