"""The 14 Gaussian structures, whose covariances are Σ_g = λ_g D_g A_g D_gᵀ."""
