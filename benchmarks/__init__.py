"""Side-by-side measurements of fastjl and its peers. Run with `make bench`."""
