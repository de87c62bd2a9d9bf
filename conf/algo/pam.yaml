# Proximal alternating minimisation (Attouch et al.)
name: pam
weight: 0.01  # the proximal weight, relative to a block's typical curvature; in your own problem it
  # is absolute
schedule: [1.0]  # multipliers of the weight, which a block's updates cycle through; or one such
  # list for each block, as in [[1,10],[5]]
