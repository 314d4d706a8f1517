"""Series: descriptions that tolerate shifts and warps, and the ways in which a series can be damaged."""
