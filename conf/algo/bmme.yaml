# Block Bregman majorisation-minimisation with extrapolation (Hien et al.)
name: bmme
delta: 0.9999  # the factor in the limit on the extrapolation; 0 gives a Bregman PALM
shrink: 0.9  # the factor by which a Bregman block's line search reduces the extrapolation weight
