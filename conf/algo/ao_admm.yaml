# Alternating optimisation with ADMM on each block (Huang, Sidiropoulos and Liavas)
name: ao_admm
inner: 5  # the number of ADMM steps per block update (palmrun's choice)
