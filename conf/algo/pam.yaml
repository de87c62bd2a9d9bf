# Proximal alternating minimisation (Attouch et al.)
name: pam
weight: 0.01  # the proximal weight, relative to a block's typical curvature
schedule: [1.0]  # factors on it, taken in turn and then again; or one such list for each block
