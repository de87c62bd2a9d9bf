"""Classification by sparse codes (Bao et al., Example 3.4, cases b to d)."""
