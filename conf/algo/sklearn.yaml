# scikit-learn's NMF solver, run as a black box (needs the sklearn extra)
name: sklearn
solver: auto  # cd (coordinate descent) or mu (multiplicative updates); auto: cd under least squares,
  # and otherwise mu
