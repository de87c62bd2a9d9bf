# Alternating least squares, clipped at zero
name: als
