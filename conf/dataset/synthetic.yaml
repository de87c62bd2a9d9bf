# Generated: Xu and Yin's 500x1000 matrix of rank 30
name: synthetic
rows: 500
columns: 1000
noise: 0.0  # as a share of the root mean square
