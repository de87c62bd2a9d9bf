"""Nonnegative factorisation of a matrix or tensor: minimise loss(A | A₁∘…∘A_N) + Σ fᵢ(Aᵢ).

Every factor is stored with one column per component, so a matrix's blocks are X and Yᵀ.
"""
