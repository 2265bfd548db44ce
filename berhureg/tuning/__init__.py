"""From validated arrays to a chosen fit: scaling, pilots, grids and the choice of λ."""
