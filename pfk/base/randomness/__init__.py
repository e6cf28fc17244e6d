"""Counter-based random numbers: 128-bit labels, and the uniforms and normals made from them."""
