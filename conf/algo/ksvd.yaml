# K-SVD with batch OMP (Aharon, Elad and Bruckstein)
name: ksvd
