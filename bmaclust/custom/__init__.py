"""A caller's own priors, components and draws, behind the interfaces that the families fill."""
