# Proximal alternating minimisation (Attouch et al.)
name: pam
weight: 0.01  # the proximal weight, relative to a block's typical curvature
