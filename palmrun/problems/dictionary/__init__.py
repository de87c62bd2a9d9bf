"""Dictionary learning (Bao et al., eq. 14): minimise ½‖Y − DCᵀ‖² + λ‖C‖₀, ‖Dⱼ‖ = 1, ‖C‖∞ ≤ M.

For contiguous memory access, this package stores `signals` = Yᵀ (p×n) and `atoms` = Dᵀ (m×n).
`codes` is the paper's C (p×m), in CSR form with sorted indices.
"""
