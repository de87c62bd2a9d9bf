# Bao et al.'s Algorithm 2: accelerated plain dictionary learning
name: alg2
