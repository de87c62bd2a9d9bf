# Multiplicative updates with extrapolation (Hien, Leplat and Gillis)
name: mue
max_weight: 1.0  # the limit on FISTA's extrapolation weight; 1 sets no limit, as in the authors'
  # code, and 0 gives plain multiplicative updates
