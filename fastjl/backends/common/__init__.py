"""What the back ends share: descriptions of arrays, types and matrices."""
