# Generated: Xu and Yin's 500x1000 matrix of rank 30
name: synthetic
rows: 500  # the number of rows
columns: 1000  # the number of columns
noise: 0.0  # the noise level, relative to the data's root mean square
condition: 1.0  # the ratio of the largest component's weight to the smallest
