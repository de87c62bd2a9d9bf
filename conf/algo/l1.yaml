# Plain L1 minimisation
name: l1
