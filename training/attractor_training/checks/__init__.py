"""`attractor check`: what must hold on any hardware, tried on the user's own."""
