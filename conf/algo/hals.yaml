# Column-wise exact steps with extrapolation: the fastest for NMF and NTF
name: hals
extrapolation: true  # push each factor along its last change
sweeps: null  # the most sweeps over a factor's columns in a visit; null: by their cost
