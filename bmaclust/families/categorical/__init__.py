"""The categorical block: latent classes alone, and mixed models beside a numeric family."""
