# K-SVD with batch OMP (Aharon, Elad and Bruckstein)
name: ksvd
update: approximate  # the atom update: approximate (Rubinstein's single power step), or svd for the
  # exact rank-one fit
