"""What JAX itself needs: loops, batching, precision, meshes, traced callables and pytrees."""
