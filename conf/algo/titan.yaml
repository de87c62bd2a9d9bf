# Inertial block majorisation-minimisation, with inner steps (Hien, Phan and Gillis)
name: titan
kappa: 1.0001  # under a nonconvex penalty, the step size is 1/(kappa L), and the factor in the limit
  # on the extrapolation weight is (kappa - 1)/(2 kappa)
damping: 0.9999  # under a convex penalty, the factor in the limit on the extrapolation weight
inner: null  # the maximum number of steps per block update; null: the authors' limit for a
  # least-squares factorisation without missing entries, and otherwise 3 (palmrun's choice)
