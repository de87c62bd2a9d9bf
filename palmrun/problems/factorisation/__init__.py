"""Nonnegative factorisation of a matrix or tensor: minimise ½‖A − A₁∘…∘A_N‖² + Σ fᵢ(Aᵢ).

Every factor is held with one column per component, so a matrix's blocks are X and Yᵀ.
"""
