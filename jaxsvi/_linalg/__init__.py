"""Factorisations, Krylov methods, refinement and acceleration. Nothing here knows a `Problem`."""
