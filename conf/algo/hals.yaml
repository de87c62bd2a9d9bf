# Column-wise exact steps with extrapolation: the fastest for NMF and NTF
name: hals
extrapolation: true  # extrapolate each factor along its last step
sweeps: null  # the maximum number of sweeps over a factor's columns per update; null: 2 to 20
  # depending on their cost, or under kl and is, 5 on dense data and otherwise 1
