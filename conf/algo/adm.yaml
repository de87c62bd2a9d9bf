# The alternating direction method (Zhang)
name: adm
weight: 0.1  # of the augmented Lagrangian, relative to the data's scale
