# Generated: Xu and Yin's 500x1000 matrix of rank 30
name: synthetic
