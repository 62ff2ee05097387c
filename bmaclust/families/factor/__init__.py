"""Mixtures of factor analysers: Σ_g = Λ_g Λ_gᵀ + Ψ_g (McNicholas and Murphy, 2008)."""
