# Bao et al.'s Algorithm 3: exact steps on the columns of the codes
name: alg3
