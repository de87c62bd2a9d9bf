# Column-wise exact steps with extrapolation: the fastest for NMF and NTF
name: hals
