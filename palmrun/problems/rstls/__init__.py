"""Regularised structured total least squares (Gur, Sabach and Shtern, section 5).

    F(z, u) = ‖A(u)z − b‖² + ρ‖Dz‖² + κ‖u‖²,    A(u) = A_obs + Σ uᵢAᵢ,

with ρ = λσ_w² and κ = σ_w²/σ_e². This is eq. 27 with the observed operator A_obs, which the paper
omits. D is the identity in the paper, and may also be the image gradient here. The code calls ρ
`ridge`, and DᵀD or its eigenvalues `roughness`.
"""
