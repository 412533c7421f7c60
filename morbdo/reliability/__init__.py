"""How reliable a given design is: searches for most probable points, and sampling."""
