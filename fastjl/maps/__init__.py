"""The linear maps that families compose. They only compute, and know no particular back end."""
