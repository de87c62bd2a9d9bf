"""Regularised structured total least squares (Gur, Sabach and Shtern, section 5).

    F(z, u) = ‖A(u)z − b‖² + ρ‖Dz‖² + κ‖u‖²,    A(u) = A_obs + Σ uᵢAᵢ,

with ρ = λσ_w² and κ = σ_w²/σ_e². That is eq. 27 with the observed operator, which it omits.
D is the identity in the paper, and may be the image gradient here.
"""
