# Bao et al.'s Algorithm 3: exact steps on the columns of the codes
name: alg3
gamma: 1.001  # the paper's rho: the linearised step size is 1/(gamma L)
weight: 0.001  # the proximal weight on a column of C; on an atom it is multiplied by 2 lam
